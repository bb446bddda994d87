// Package simulation holds tests only. They play seeded random histories through the whole broker,
// and check all that its clients see against a model.
//
// A plan is a list of steps. A run plays it on the memory driver, a fake clock and a disk that can
// stall and lose power. It does so inside a [testing/synctest] bubble, which tells exactly when the
// broker has nothing left to do. What happens between two such moments is a round, and is concurrent.
//
// The model follows the MQTT specifications, docs/protocol.md and docs/durability.md, and shares
// only the codec with the broker. It never looks inside the broker, so it often knows only that an
// event has happened between two moments, or may have. A claim is one message's way to one receiver:
// whatever arrives needs a claim that allows it, and a receiver with room must have had all that it
// is certainly owed.
//
// A failure prints its seed, and the shortest history found that fails in the same way.
//
//	go test ./core/internal/simulation -timeout 0 -simulation.for 10m
//	go test ./core/internal/simulation -run TestHistories -simulation.seed 7
package simulation
