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

// code is a compiled module. It shares nothing in memory with another, not even one of the same
// binary, so a plugin can be closed whatever its replacement does.
type code struct {
	runtime wazero.Runtime
	cache   wazero.CompilationCache // owns the runtime's engine
	module  wazero.CompiledModule

	cacheTrouble error
}

const compileTime = 2 * time.Minute

// await returns what build does, unless ctx ends or compileTime passes first. wazero's compiler
// cannot be interrupted, so it is then left to finish alone.
func await(ctx context.Context, build func() (*code, error)) (*code, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, compileTime,
		fmt.Errorf("it did not compile within %v; build it with optimization, or split its largest functions", compileTime))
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
				_ = c.close() // nobody is left to tell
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

// compileCached compiles through the cache in dir. Trouble with the cache only costs time.
func compileCached(ctx context.Context, m *meter.Module, dir string) (c *code, err error) {
	var entry *codecache.Entry
	var trouble error
	if dir != "" {
		if entry, trouble = codecache.Open(dir, m.Plain, m.Binary); entry != nil {
			defer entry.Close()
		}
	}
	if entry == nil || !entry.Hit { // only a valid module gets an entry
		if err := m.Validate(ctx); err != nil {
			return nil, invalid(err)
		}
	}
	if entry != nil {
		if c, trouble = compile(ctx, m.Binary, entry.Dir); trouble == nil {
			trouble = entry.Keep()
		}
	}
	if c == nil {
		if c, err = compile(ctx, m.Binary, ""); err != nil {
			return nil, err
		}
	}
	c.cacheTrouble = trouble
	return c, nil
}

// compile uses one goroutine, so that a panic in the compiler can be caught.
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

// close lets go of the native code, which wazero unmaps after the next garbage collection.
func (c *code) close() error {
	ctx := context.Background()
	return errors.Join(c.runtime.Close(ctx), c.cache.Close(ctx))
}
