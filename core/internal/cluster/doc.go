// Package cluster makes several brokers one, over a replicated log that a [Transport] provides.
//
// Every node appends its journal's batches to the log, and applies all nodes' batches to its own
// store, in the log's order. Beside the store it keeps the directory: the members, which of them has
// each client id, the persistent subscriptions and the shared groups. Applying is deterministic, so
// all nodes find the same receivers for a message, and give it the same place in their queues.
//
//   - A node is a member for a term. What it appends after its term has ended is void, so a node that was
//     cut off or paused can acknowledge nothing, and change nothing.
//   - A client id belongs to one member, which alone holds its session in memory and writes its records.
//     The id moves when that member releases it, or its term ends. The next owner reads the session from
//     its own store, as a single broker does after a restart.
//   - A shared group has a part, with a queue, at each node where it has members.
//   - QoS 0 messages bypass the log, and go to the nodes that have declared an interest.
package cluster
