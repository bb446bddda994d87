// Package cluster joins several brokers into one, using a replicated log that a [Transport] provides.
//
// In this package, "the journal" is a node's own sequence of records that wait to be committed, and "the log" is the
// replicated log that all nodes share. (Messages for operators call the log "the cluster's journal".) The "host" is the
// broker that a [Node] belongs to.
//
// Every node appends its journal's batches to the log, and applies all nodes' batches to its own store, in the order of
// the log. Besides the store, each node keeps the directory: the members, the owner of each client id, the persistent
// subscriptions and the shared groups. Applying the log is deterministic, so all nodes find the same receivers for a
// message, and store it at the same position in the receivers' queues.
//
//   - An epoch is one period of a node's membership, from its join until it leaves or is removed. It is not Raft's term,
//     and has nothing to do with the election of the log's leader. Entries that a node appends after its epoch has ended
//     are ignored, so a node that was cut off or paused cannot acknowledge or change anything.
//   - A client id is owned by one member. Only the owner holds the id's session in memory and writes its records. The id
//     moves when the owner releases it, or when the owner's epoch ends. The next owner reads the session from its own
//     store, as a single broker does after a restart.
//   - A shared group has a partition, which is a queue, at each node where the group has members.
//   - QoS 0 messages normally bypass the log. They are relayed directly to the nodes that have declared an interest in
//     their topic.
//   - Each node announces a feature [Level] when it joins. A new kind of record is written only once every member has
//     the level that introduced it, so nodes of different releases can run together during a rolling upgrade.
package cluster
