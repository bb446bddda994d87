// Package wasm runs a plugin that is compiled to WebAssembly, in a sandbox that limits its memory
// and its work. docs/plugin-abi.md describes the limits, and what a module must implement.
package wasm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/weirmq/weir/internal/cores"
	"github.com/weirmq/weir/internal/hookslots"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/wasm/internal/meter"
)

// Options are a plugin's limits. A field that is zero takes its default.
type Options struct {
	// Memory limits each instance's memory, in bytes. The default is 64 MiB, and the maximum is 2 GiB.
	Memory int64
	// Fuel limits the work of a call, in units of about one instruction. The default is 200
	// million, which takes some tens of milliseconds. A call gets more fuel if its payload or the
	// instance's memory is large.
	Fuel int64
	// Instances limits how many calls run at once. The default is the number of cores plus two. An
	// instance is started when it is first needed.
	Instances int
	// Timeout limits how long a batch of calls waits for an instance while no other call is answered,
	// and how long a batch's calls may keep trapping. It also limits the running time of a call that
	// still has fuel, though never to less than a second. The default is 5 s.
	Timeout time.Duration
	// CacheDir is a folder in which compiled modules are kept between loads. If it is empty, there
	// is no cache. The folder holds native code, so no user but the broker's must be able to write to it.
	CacheDir string
}

const (
	pageSize     = 64 << 10
	maxMemory    = 2 << 30
	maxInstances = 1024
)

func (o *Options) applyDefaults() error {
	o.Memory, o.Fuel, o.Timeout = cmp.Or(o.Memory, 64<<20), cmp.Or(o.Fuel, defaultFuel), cmp.Or(o.Timeout, 5*time.Second)
	o.Instances = cmp.Or(o.Instances, min(cores.Count()+2, maxInstances))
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

// Load compiles a module and starts one instance of it. If the module cannot be a plugin, the error
// says why. ctx applies only to the load. The plugin keeps no reference to binary.
func Load(ctx context.Context, binary []byte, host *plugins.Host, options Options) (plugins.Plugin, error) {
	if err := options.applyDefaults(); err != nil {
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
	if err := unknownExports(module); err != nil {
		host.Report("plugin has an unknown export", err)
	}
	code, err := await(ctx, func() (*code, error) { return compileCached(ctx, module, options.CacheDir) })
	if err != nil {
		return nil, err
	}
	if code.cacheErr != nil {
		host.Report("plugin compiled without its cache", code.cacheErr)
	}
	p := &plugin{Options: options, host: host, code: code, pool: newPool(options.Instances), loopTimeout: loopTimeout}
	p.ctx, p.interrupt = context.WithCancelCause(context.Background())
	if err := p.start(ctx); err != nil {
		return nil, errors.Join(err, p.Close())
	}
	p.turns = hookslots.New(options.Instances, p.manifest.Hooks, options.Timeout, p.ctx.Done())
	return p, nil
}

// invalid returns the error for an invalid module. It puts the cause on one line, since wazero's
// errors may have several.
func invalid(cause error) error {
	return errors.New("the module is not valid: " + strings.ReplaceAll(cause.Error(), "\n\t", "; "))
}
