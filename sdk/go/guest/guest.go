// Package guest turns a [hook.Setup] into a plugin for Weir. One source builds both ways:
//
//	GOOS=wasip1 GOARCH=wasm go build -buildmode=c-shared -o policy.wasm   # sandboxed
//	go build -o policy                                                    # a process
//
// Either way a hook gets copies, which it may keep and change. The builds differ in little:
//
//   - As WebAssembly there are no files, network or sleeping, a goroutine runs only while a hook
//     does, the context has no deadline, and [hook.Host.Publish] returns [hook.ErrInvalid] for a
//     message with properties.
//   - As a process the hooks are called concurrently, and the context ends when the broker stops
//     waiting for the answer.
//
// In neither may the Setup publish.
package guest

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
)

var registered hook.Setup

// Register names the plugin's setup. Call it once, from an init function: as WebAssembly, main
// never runs.
func Register(setup hook.Setup) {
	if registered != nil {
		panic("guest.Register is called twice")
	}
	registered = setup
}

// Main is all that a plugin's main function does. It serves the broker that started the process,
// and does not return. If a person started it, it says how to load the plugin.
func Main() { serve() }

func setUp(host hook.Host) (hooks hook.Hooks, err error) {
	if registered == nil {
		return hooks, errors.New("guest.Register was not called from an init function")
	}
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
		}
	}()
	return registered(host)
}

// milliseconds rounds a time to live away from 0, which means for ever.
func milliseconds(ttl time.Duration) int64 {
	return ttl.Milliseconds() + int64(cmp.Compare(ttl%time.Millisecond, 0))
}
