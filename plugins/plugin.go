// Package plugins joins policies into the [Chain] that a broker asks. A policy is written against
// package hook, and becomes a [Plugin] through [Native], package wasm or package process.
package plugins

import "errors"

// Plugin runs one policy. Its methods are called concurrently.
//
// To answer a call is to set its Verdict or its Err, and to make the hook's changes: to Access.QoS,
// Message, Login, or for Authenticate the Client. Slices in a call are replaced, never written to.
// The chain checks all of that, and undoes it after a failure.
//
// A plugin may also have a method Interrupt(), which [Chain.Close] calls, perhaps more than once, so
// as not to wait for time limits. From then on, Run should soon fail its calls with [ErrUnavailable].
type Plugin interface {
	// Manifest says what the plugin is to be asked. It never changes.
	Manifest() Manifest
	// Try answers a call at once, without blocking, or reports false and does nothing. It runs on
	// an event loop, and the call's strings and slices are valid only until it returns. It may
	// come after Close, and then reports false unless it can still answer.
	Try(*Call) bool
	// Run answers calls in order. It may block, but only for as long as its own time limit.
	// It is not called after Close, and keeps nothing of the calls.
	Run([]*Call)
	// Close frees the plugin, once any Try that is under way has returned.
	Close() error
}

// ErrUnavailable marks a failure that says nothing about the call: the plugin is down, overloaded
// or late. It denies like any other, but the broker keeps what can be asked again.
var ErrUnavailable = errors.New("unavailable")
