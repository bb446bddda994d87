// Package wasm runs a plugin that is compiled to WebAssembly, in a sandbox with limits on its memory
// and its work. docs/plugin-abi.md has the contract with the module, and the limits.
package wasm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"time"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/wasm/internal/meter"
)

// Options are a plugin's limits. A field that is zero takes its default.
type Options struct {
	// Memory bounds each instance's memory, in bytes. The default is 64 MiB, and the most is 2 GiB.
	Memory int64
	// Fuel bounds the work of a call, in units of about one instruction. The default is 200 million,
	// some tens of milliseconds. A call gets more for a large payload or a large memory.
	Fuel int64
	// Instances bounds how many calls run at once. The default is two more than there are cores.
	// An instance is made when it is first needed.
	Instances int
	// Timeout bounds how long a batch may go without an instance, or with nothing but traps, and, if
	// it is over a second, how long a call may then run with fuel to spare. The default is 5 s.
	Timeout time.Duration
	// CacheDir is a folder that keeps compiled modules from one load to the next, or empty for none.
	// It holds native code, so only the broker's user may be able to write to it.
	CacheDir string
}

const (
	pageSize     = 64 << 10
	maxMemory    = 2 << 30
	maxInstances = 1024
)

func (o *Options) complete() error {
	o.Memory, o.Fuel, o.Timeout = cmp.Or(o.Memory, 64<<20), cmp.Or(o.Fuel, defaultFuel), cmp.Or(o.Timeout, 5*time.Second)
	o.Instances = cmp.Or(o.Instances, min(runtime.GOMAXPROCS(0)+2, maxInstances))
	switch {
	case o.Memory < pageSize || o.Memory > maxMemory:
		return fmt.Errorf("the memory limit must be from 64 KiB to 2 GiB, not %d bytes", o.Memory)
	case o.Instances < 0 || o.Instances > maxInstances:
		return fmt.Errorf("the number of instances must be from 1 to %d, not %d", maxInstances, o.Instances)
	case o.Fuel < 0 || o.Timeout < 0:
		return errors.New("the fuel and the timeout cannot be negative")
	}
	o.Memory -= o.Memory % pageSize
	return nil
}

// Load compiles a module and starts one instance of it, or says why it cannot be a plugin.
// ctx bounds only the load. The plugin keeps nothing of binary.
func Load(ctx context.Context, binary []byte, host *plugins.Host, options Options) (plugins.Plugin, error) {
	if err := options.complete(); err != nil {
		return nil, err
	}
	if err := checkFormat(binary); err != nil {
		return nil, err
	}
	module, err := meter.Rewrite(binary)
	if err != nil {
		return nil, invalid(err)
	}
	if err := checkModule(module, options.Memory); err != nil {
		return nil, err
	}
	if err := strayExports(module); err != nil {
		host.Report("plugin has an unknown export", err)
	}
	code, err := await(ctx, func() (*code, error) { return compileCached(ctx, module, options.CacheDir) })
	if err != nil {
		return nil, err
	}
	if code.cacheTrouble != nil {
		host.Report("plugin compiled without its cache", code.cacheTrouble)
	}
	p := &plugin{Options: options, host: host, code: code, pool: newPool(options.Instances)}
	p.life, p.interrupt = context.WithCancelCause(context.Background())
	if err := p.start(ctx); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	return p, nil
}

// invalid puts the cause on one line, where wazero may use several.
func invalid(cause error) error {
	return errors.New("the module is not valid: " + strings.ReplaceAll(cause.Error(), "\n\t", "; "))
}
