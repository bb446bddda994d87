package wasm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/bits"
	"strings"
	"time"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"
	"github.com/tetratelabs/wazero/experimental"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// instance is one running copy of a module. It belongs to whoever holds its slot.
type instance struct {
	// It is the context of its own calls, which is how host functions find it.
	context.Context

	plugin *plugin
	module api.Module
	memory memory
	hooks  [len(hookExports)]api.Function
	buffer api.Function
	// frame is the guest's buffer, and frameAt its address.
	frame   []byte
	frameAt uint32
	stack   [1]uint64

	// until ends its calls: the load's context while it starts, and then the plugin's life.
	until context.Context
	// While it starts, this is set, and call is nil.
	manifest *plugins.Manifest

	// The rest is about the call under way.
	call         *plugins.Call
	reason, note string
	tank         tank
	written      uint32 // a bit for each field that was set
	owned        int    // the bytes that went into its arena
	naps         int
	output       output
}

type instanceKey struct{}

// Value implements context.Context.
func (in *instance) Value(key any) any {
	if _, ok := key.(instanceKey); ok {
		return in
	}
	return nil
}

// instantiate starts an instance, and returns what it declares.
func (p *plugin) instantiate(ctx context.Context) (*instance, plugins.Manifest, error) {
	var manifest plugins.Manifest
	in := &instance{Context: context.Background(), plugin: p, until: ctx, manifest: &manifest}
	in.tank = tank{base: max(min(p.Fuel, math.MaxInt64/initFactor), defaultFuel) * initFactor, patience: initTime}
	if err := in.memory.reserve(p.Memory); err != nil {
		return nil, manifest, err
	}
	err := in.start()
	if in.flush(); err != nil {
		return nil, manifest, errors.Join(err, in.close())
	}
	in.until, in.manifest = p.life, nil
	return in, manifest, nil
}

func (in *instance) start() (err error) {
	code, config := in.plugin.code, wazero.NewModuleConfig().WithName("").WithStartFunctions()
	module, err := code.runtime.InstantiateModule(experimental.WithMemoryAllocator(in, &in.memory), code.module, config)
	if err != nil {
		return fmt.Errorf("it cannot start: %w", in.explain(err))
	}
	in.module, in.buffer = module, module.ExportedFunction(exportBuffer)
	for i, name := range hookExports {
		in.hooks[i] = module.ExportedFunction(name)
	}
	in.manifest.Hooks = in.exported()
	for _, name := range []string{exportInitialize, exportInit} {
		f := module.ExportedFunction(name)
		if f == nil {
			continue
		}
		switch result, err := in.invoke(f, 0); {
		case err != nil:
			return fmt.Errorf("%s failed: %w", name, err)
		case name == exportInit && result != 0:
			return fmt.Errorf("%s failed: %s", name, cmp.Or(in.reason, fmt.Sprintf("it returned %d, and set no reason", int32(result))))
		}
	}
	if missing := in.manifest.Hooks &^ in.exported() & allHooks; missing != 0 {
		return fmt.Errorf("it declares hooks that it does not export: %v", missing)
	}
	return in.enlarge(firstBuffer)
}

const allHooks = hook.EventDropped<<1 - 1

// exported returns the hooks that the module has functions for.
func (in *instance) exported() (kinds hook.Kind) {
	for kind := hook.Kind(1); kind&allHooks != 0; kind <<= 1 {
		if in.hooks[hookIndex(kind)] != nil {
			kinds |= kind
		}
	}
	return kinds
}

func hookIndex(kind hook.Kind) int {
	return min(bits.TrailingZeros16(uint16(kind)), len(hookExports)-1)
}

func (in *instance) close() (err error) {
	if in.module != nil {
		err = in.module.Close(context.Background())
	}
	return errors.Join(err, in.memory.release())
}

// invoke calls the guest. After an error, the instance is not to be used again.
func (in *instance) invoke(f api.Function, argument uint32) (uint32, error) {
	in.stack[0] = uint64(argument)
	if err := f.CallWithStack(in, in.stack[:]); err != nil {
		return 0, in.explain(err)
	}
	if in.naps > 0 {
		return 0, errSleep
	}
	return uint32(in.stack[0]), nil
}

// answer runs a hook, and reports whether the instance can be used again.
func (in *instance) answer(c *plugins.Call, f *frame, patience time.Duration) (sound bool) {
	size := f.size()
	in.call, in.written, in.memory.refused = c, 0, false
	in.reason, in.note = "", ""
	in.tank.reset(in.plugin.Fuel, size, len(in.memory.bytes), patience)

	var result uint32
	var err error
	if size > len(in.frame) {
		err = in.enlarge(size)
	}
	if err == nil {
		f.write(in.frame, in.frameAt)
		result, err = in.invoke(in.hooks[hookIndex(c.Kind)], in.frameAt)
	}
	if in.call = nil; len(in.output.line) > 0 {
		in.flush()
	}
	if err != nil {
		c.Err = err
		return false
	}
	in.conclude(c, result)
	return true
}

func (in *instance) conclude(c *plugins.Call, result uint32) {
	switch decision := hook.Decision(result); {
	case int32(result) == -1:
		c.Err = errors.New(strings.Clone(cmp.Or(in.reason, "the hook failed, and set no reason")))
	case c.Kind&hook.Events != 0:
	case result <= uint32(hook.Dropped), decision == hook.Denied && result <= math.MaxUint16:
		v := &c.Verdict // a literal would be built on the stack and copied, which stalls the processor
		v.Decision, v.Code, v.Reason, v.Note = decision, uint8(result>>8), in.reason, in.note
	default:
		c.Err = fmt.Errorf("the hook returned %#x, which is no decision", result)
	}
}

const (
	firstBuffer = 1 << 10
	bufferStep  = 1 << 20
)

// enlarge asks the guest for a buffer, rounding up so that it is not asked often.
func (in *instance) enlarge(need int) error {
	size := min(1<<bits.Len(uint(need-1)), (need+bufferStep-1)&^(bufferStep-1))
	address, err := in.invoke(in.buffer, uint32(size))
	switch end := uint64(address) + uint64(size); {
	case err != nil:
		return fmt.Errorf("%s failed for %d bytes: %w", exportBuffer, size, err)
	case address == 0:
		return fmt.Errorf("%s has no room for %d bytes; the plugin's memory limit may be too low", exportBuffer, size)
	case address%4 != 0 || end > uint64(len(in.memory.bytes)):
		return fmt.Errorf("%s returned %#x for %d bytes, which is outside its memory or not aligned to 4", exportBuffer, address, size)
	default:
		in.frame, in.frameAt = in.memory.bytes[address:end], address
		return nil
	}
}
