// Package guest turns a [hook.Setup] into a plugin for Weir. The same source can be built in two ways:
//
//	GOOS=wasip1 GOARCH=wasm go build -buildmode=c-shared -o policy.wasm   # sandboxed
//	go build -o policy                                                    # a process
//
// In both builds a hook gets copies of its arguments, which it may keep and change. The builds
// differ as follows:
//
//   - As WebAssembly, a plugin cannot use files or the network, and cannot sleep. Goroutines run
//     only while a hook runs, the context has no deadline, and [hook.Host.Publish] returns
//     [hook.ErrInvalid] for a message with properties.
//   - As a process, the hooks are called concurrently, and the context ends when the broker stops
//     waiting for the answer.
//
// In both builds, the Setup may not publish.
package guest

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
)

var registered hook.Setup

// Register sets the plugin's setup function. Call it once, from an init function, because main
// never runs in the WebAssembly build.
func Register(setup hook.Setup) {
	if registered != nil {
		panic("guest.Register is called twice")
	}
	registered = setup
}

// Main is the only call that a plugin's main function needs. It serves the broker that started the
// process, and never returns. If the process was not started by a broker, Main prints how to load the plugin.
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

// milliseconds converts a time to live to milliseconds. It rounds away from 0, because 0 means for ever.
func milliseconds(ttl time.Duration) int64 {
	return ttl.Milliseconds() + int64(cmp.Compare(ttl%time.Millisecond, 0))
}
