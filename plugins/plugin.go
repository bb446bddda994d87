// Package plugins combines policies into a [Chain], which a broker calls for its decisions. A
// policy is written against package hook, and becomes a [Plugin] through [Native], package wasm or
// package process.
package plugins

import "errors"

// Plugin runs one policy. Its methods are called concurrently.
//
// A plugin answers a call by setting its Verdict or its Err, and by applying the hook's changes to
// Access.QoS, Message, Login or, for Authenticate, Client. A plugin may replace the slices in a
// call, but must not write to them. The chain validates the answer, and undoes the changes after a failure.
//
// A plugin may also have a method Interrupt(). [Chain.Close] calls it, perhaps more than once, so
// that it need not wait for timeouts. After Interrupt, Run should promptly fail its calls with
// [ErrUnavailable].
type Plugin interface {
	// Manifest says which hooks the plugin has. The result never changes.
	Manifest() Manifest
	// Try either answers a call without blocking, or reports false and does nothing. It runs on an
	// event loop, and the call's strings and slices are valid only until Try returns. Try may be
	// called after Close, and must then report false unless it can still answer.
	Try(*Call) bool
	// Run answers calls in order. It may block, but must fail the calls if the plugin answers nothing
	// for as long as its timeout. It should also fail them when [Call.Context] ends. Run is not
	// called after Close, and must keep no reference to the calls.
	Run([]*Call)
	// Close waits for any running Try to return, and then releases the plugin's resources.
	Close() error
}

// ErrUnavailable marks a failure that is not caused by the call itself: the plugin is down,
// overloaded or too slow. The call is denied, as after any failure, but the broker keeps a message
// that it can ask about again.
var ErrUnavailable = errors.New("unavailable")
