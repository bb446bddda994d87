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

// instance is one running copy of a module. Only the goroutine that has taken its slot may use it.
type instance struct {
	// An instance is the context of its own calls, so that host functions can find the instance.
	context.Context

	plugin *plugin
	module api.Module
	memory memory
	hooks  [len(hookExports)]api.Function
	buffer api.Function
	// frame is the guest's buffer for frames, and frameAt is the buffer's address in the guest.
	frame   []byte
	frameAt uint32
	stack   [1]uint64

	// A call traps when cancelCtx ends. It is the context of Load while the first instance starts,
	// and otherwise the plugin's context.
	cancelCtx context.Context
	// manifest is set, and call is nil, only while the instance starts.
	manifest *plugins.Manifest

	// The fields below describe the current call.
	call         *plugins.Call
	reason, note string
	account      fuelAccount
	written      uint32 // a bit for each field that was set
	arenaBytes   int    // the bytes that were copied into the call's arena
	hadEffect    bool   // see withEffect
	sleeps       int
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

// instantiate starts an instance, and returns it with the manifest that it declares.
func (p *plugin) instantiate(ctx context.Context) (*instance, plugins.Manifest, error) {
	var manifest plugins.Manifest
	in := &instance{Context: context.Background(), plugin: p, cancelCtx: ctx, manifest: &manifest}
	in.account = fuelAccount{base: max(min(p.Fuel, math.MaxInt64/initFactor), defaultFuel) * initFactor, timeout: initTimeout}
	if err := in.memory.reserve(p.Memory); err != nil {
		return nil, manifest, err
	}
	err := in.start()
	in.flush()
	if err != nil {
		return nil, manifest, errors.Join(err, in.close())
	}
	in.cancelCtx, in.manifest = p.ctx, nil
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
	return in.growBuffer(firstBuffer)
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

// invoke calls a function of the guest. After an error, the instance must not be used again.
func (in *instance) invoke(f api.Function, argument uint32) (uint32, error) {
	in.stack[0] = uint64(argument)
	if err := f.CallWithStack(in, in.stack[:]); err != nil {
		return 0, in.explain(err)
	}
	if in.sleeps > 0 {
		return 0, errSleep
	}
	return uint32(in.stack[0]), nil
}

// answer runs a hook, and reports whether the instance can be used again.
func (in *instance) answer(c *plugins.Call, f *frame, timeout time.Duration) (reusable bool) {
	size := f.size()
	in.call, in.written, in.memory.refused = c, 0, false
	in.reason, in.note, in.hadEffect = "", "", false
	in.account.reset(in.plugin.Fuel, size, len(in.memory.bytes), timeout)
	in.account.fair = fairFuel
	if c.Kind == hook.AuthorizeReceive {
		in.account.fair = fairReceiveFuel
	}

	var result uint32
	var err error
	if size > len(in.frame) {
		err = in.growBuffer(size)
	}
	if err == nil {
		f.write(in.frame, in.frameAt)
		result, err = in.invoke(in.hooks[hookIndex(c.Kind)], in.frameAt)
	}
	in.call = nil
	if len(in.output.line) > 0 {
		in.flush()
	}
	if err != nil {
		c.Err = err
		return false
	}
	in.setResult(c, result)
	return true
}

func (in *instance) setResult(c *plugins.Call, result uint32) {
	switch decision := hook.Decision(result); {
	case int32(result) == -1:
		c.Err = errors.New(strings.Clone(cmp.Or(in.reason, "the hook failed, and set no reason")))
	case c.Kind&hook.Events != 0:
	case result <= uint32(hook.Dropped), decision == hook.Denied && result <= math.MaxUint16:
		// The fields are set in place. A struct literal would be built on the stack and then
		// copied, which stalls the processor.
		v := &c.Verdict
		v.Decision, v.Code, v.Reason, v.Note = decision, uint8(result>>8), in.reason, in.note
	default:
		c.Err = fmt.Errorf("the hook returned %#x, which is no decision", result)
	}
}

const (
	firstBuffer = 1 << 10
	bufferStep  = 1 << 20
)

// growBuffer asks the guest for a buffer of at least need bytes. It rounds the size up, so that the
// buffer is rarely replaced.
func (in *instance) growBuffer(need int) error {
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
