package wasm

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"

	"github.com/weirmq/weir/wasm/internal/codecache"
	"github.com/weirmq/weir/wasm/internal/meter"
)

// code is a compiled module with a runtime of its own. It shares no memory with any other code,
// even of the same binary, so a plugin can be closed without affecting the plugin that replaces it.
type code struct {
	runtime wazero.Runtime
	cache   wazero.CompilationCache // owns the runtime's engine
	module  wazero.CompiledModule

	cacheErr error
}

const compileTimeout = 2 * time.Minute

// await runs build and returns its result, unless ctx ends or compileTimeout passes first. wazero's
// compiler cannot be interrupted, so in that case build finishes in the background.
func await(ctx context.Context, build func() (*code, error)) (*code, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, compileTimeout,
		fmt.Errorf("it did not compile within %v; build it with optimization, or split its largest functions", compileTimeout))
	defer cancel()
	type result struct {
		code *code
		err  error
	}
	done := make(chan result)
	go func() {
		c, err := build()
		select {
		case done <- result{c, err}:
		case <-ctx.Done():
			if c != nil {
				_ = c.close() // await has returned, so the error cannot be reported
			}
		}
	}()
	select {
	case r := <-done:
		return r.code, r.err
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

// compileCached compiles a module, using the cache in dir. If the cache fails, the module is
// compiled without it.
func compileCached(ctx context.Context, m *meter.Module, dir string) (c *code, err error) {
	var entry *codecache.Entry
	var cacheErr error
	if dir != "" {
		if entry, cacheErr = codecache.Open(dir, m.Plain, m.Binary); entry != nil {
			defer entry.Close()
		}
	}
	if entry == nil || !entry.Hit { // a module that is in the cache was validated before
		if err := m.Validate(ctx); err != nil {
			return nil, invalid(err)
		}
	}
	if entry != nil {
		if c, cacheErr = compile(ctx, m.Binary, entry.Dir); cacheErr == nil {
			cacheErr = entry.Keep()
		}
	}
	if c == nil {
		if c, err = compile(ctx, m.Binary, ""); err != nil {
			return nil, err
		}
	}
	c.cacheErr = cacheErr
	return c, nil
}

// compile compiles a module on the calling goroutine only, so that it can recover from a panic in the compiler.
func compile(ctx context.Context, binary []byte, dir string) (_ *code, err error) {
	if err := context.Cause(ctx); err != nil {
		return nil, err
	}
	c := &code{cache: wazero.NewCompilationCache()}
	if dir != "" {
		if c.cache, err = wazero.NewCompilationCacheWithDir(dir); err != nil {
			return nil, err
		}
	}
	c.runtime = wazero.NewRuntimeWithConfig(ctx, wazero.NewRuntimeConfig().WithCoreFeatures(meter.Features).WithCompilationCache(c.cache))
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("panic: %v", cause)
		}
		if err != nil {
			err = errors.Join(fmt.Errorf("cannot compile it: %w", err), c.close())
		}
	}()
	if c.module, err = c.runtime.CompileModule(ctx, binary); err != nil {
		return nil, err
	}
	if err := c.link(ctx); err != nil {
		return nil, err
	}
	return c, nil
}

// link provides the host functions that the module imports.
func (c *code) link(ctx context.Context) error {
	builders := map[string]wazero.HostModuleBuilder{}
	for _, imported := range c.module.ImportedFunctions() {
		module, name, _ := imported.Import()
		if builders[module] == nil {
			builders[module] = c.runtime.NewHostModuleBuilder(module)
		}
		f := hostModules[module][name]
		params, results := f.signature.types()
		builders[module].NewFunctionBuilder().WithGoFunction(api.GoFunction(f), params, results).Export(name)
	}
	for _, builder := range builders {
		if _, err := builder.Instantiate(ctx); err != nil {
			return err
		}
	}
	return nil
}

// close releases the native code, which wazero unmaps after the next garbage collection.
func (c *code) close() error {
	ctx := context.Background()
	return errors.Join(c.runtime.Close(ctx), c.cache.Close(ctx))
}
