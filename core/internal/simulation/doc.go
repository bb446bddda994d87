// Package simulation holds tests only. They play seeded random histories through the whole broker,
// and check all that its clients see against a model.
//
// A plan is a list of steps. A run plays it on the memory driver, with a fake clock and a disk that can
// stall and lose power. It does so inside a [testing/synctest] bubble, which tells exactly when the
// broker is idle. The time between two idle points is a round, and the actions in a round are concurrent.
//
// The model follows the MQTT specifications, docs/protocol.md and docs/durability.md, and shares
// only the codec with the broker. It never looks inside the broker, so it often knows only that an
// event happened between two logical times, or that it may have happened. For each message and each
// receiver that may get it, the model keeps a candidate. Every PUBLISH that arrives must match a
// candidate, and an idle receiver must have been sent every candidate that is certain.
//
// Half of the histories also have a durable consumer, which acknowledges and parks messages. Each stored message must reach
// it at one position, and may come again only until the consumer is done with it, or after a retry.
//
// A failure prints its seed, and the shortest history found that fails in the same way.
//
//	go test ./core/internal/simulation -timeout 0 -simulation.for 10m
//	go test ./core/internal/simulation -run TestHistories -simulation.seed 7
package simulation
