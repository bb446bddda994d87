package wasm

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"math"
	"time"

	"github.com/tetratelabs/wazero/api"

	"github.com/weirmq/weir/sdk/go/hook"
	"github.com/weirmq/weir/wasm/internal/meter"
)

const (
	moduleWeir = "weir"
	moduleWASI = "wasi_snapshot_preview1"
)

// hostFunction is a function that a guest can import. run reads its arguments from stack, and
// writes its result to stack[0]. The upper half of an i32 argument is undefined.
type hostFunction struct {
	signature signature
	cost      int
	run       func(in *instance, stack []uint64)
}

// Call implements api.GoFunction.
func (f hostFunction) Call(ctx context.Context, stack []uint64) {
	in, ok := ctx.(*instance)
	if !ok { // the module's start function runs with a derived context
		in, _ = ctx.Value(instanceKey{}).(*instance)
	}
	in.charge(f.cost)
	f.run(in, stack)
}

var hostModules = map[string]map[string]hostFunction{
	meter.ImportModule: {meter.ImportName: {"II:I", 0, refuel}},
	moduleWASI:         wasiFunctions,
	moduleWeir: {
		"declare_filter":  {"ii:", costCall, declareFilter},
		"declare_method":  {"ii:", costCall, declareMethod},
		"declare_hooks":   {"i:", costCall, declareHooks},
		"declare_stable":  {"i:", costCall, declareStable},
		"setting":         {"iiii:i", costCall, setting},
		"log":             {"iii:", costSystem, logText},
		"now":             {":I", 2 * costCall, now},
		"random":          {"ii:", costSystem, random},
		"get":             {"iii:i", costCall, get},
		"get_int":         {"i:I", costCall, getInt},
		"set":             {"iii:", costCall, set},
		"set_int":         {"iI:", costCall, setInt},
		"state_get":       {"iiii:i", costState, stateGet},
		"state_set":       {"iiiiI:i", costSystem, withEffect(stateSet)},
		"state_delete":    {"ii:", costState, withEffect(stateDelete)},
		"state_increment": {"iiIIi:i", costState, withEffect(stateIncrement)},
		"count":           {"iiI:i", 2 * costCall, withEffect(count)},
		"publish":         {"iiiiii:i", costSystem, withEffect(publish)},
	},
}

// withEffect wraps a host function whose effect outlasts the call. A call that has used such a function cannot be made
// again, since the effect would happen twice. So the call is not stopped after loopTimeout, and may run for minTimeout.
func withEffect(run func(*instance, []uint64)) func(*instance, []uint64) {
	return func(in *instance, stack []uint64) {
		in.hadEffect, in.account.timeout = true, max(in.account.timeout, minTimeout)
		run(in, stack)
	}
}

const (
	statusAbsent    = -1
	statusFull      = -2
	statusInvalid   = -3
	statusForbidden = -4
)

func status(err error) uint64 {
	switch {
	case err == nil:
		return 0
	case errors.Is(err, hook.ErrFull):
		return api.EncodeI32(statusFull)
	case errors.Is(err, hook.ErrForbidden):
		return api.EncodeI32(statusForbidden)
	}
	return api.EncodeI32(statusInvalid)
}

// bytes returns the guest's memory at address args[0] with length args[1], and charges fuel for it.
func (in *instance) bytes(args []uint64) []byte {
	b := in.memory.span(args[0], args[1])
	in.charge(len(b))
	return b
}

// text is like bytes, but returns a string. The string is valid until the guest runs again.
func (in *instance) text(args []uint64) string { return borrow(in.bytes(args)) }

// copyOut copies value to the guest's buffer at address args[0] with length args[1], if it fits. It
// returns the host function's result: the value's length, or statusAbsent.
func (in *instance) copyOut(args []uint64, value string, found bool) uint64 {
	out := in.memory.span(args[0], args[1])
	if !found {
		return api.EncodeI32(statusAbsent)
	}
	if len(value) <= len(out) {
		in.charge(len(value))
		copy(out, value)
	}
	return uint64(len(value))
}

func (in *instance) mustBeStarting() {
	if in.manifest == nil {
		panic(trapf("it made a declaration outside %s", exportInit))
	}
}

// declare appends the guest's string to list. To bound memory, it cuts the list and the string just
// above their limits, so that Manifest.Check still refuses them.
func (in *instance) declare(list []string, args []uint64) []string {
	const maxList, maxText = 1024, math.MaxUint16
	text := in.bytes(args)
	if len(list) <= maxList {
		return append(list, string(text[:min(len(text), maxText+1)]))
	}
	return list
}

func declareFilter(in *instance, stack []uint64) {
	in.mustBeStarting()
	in.manifest.Filters = in.declare(in.manifest.Filters, stack)
}

func declareMethod(in *instance, stack []uint64) {
	in.mustBeStarting()
	in.manifest.Methods = in.declare(in.manifest.Methods, stack)
}

func declareHooks(in *instance, stack []uint64) { in.manifest.Hooks = in.declaredKinds(stack) }

func declareStable(in *instance, stack []uint64) { in.manifest.Stable = in.declaredKinds(stack) }

func (in *instance) declaredKinds(stack []uint64) hook.Kind {
	in.mustBeStarting()
	if uint32(stack[0]) > math.MaxUint16 {
		panic(trapf("it declared the hooks %#x, which this version of Weir does not know", uint32(stack[0])))
	}
	return hook.Kind(stack[0])
}

func setting(in *instance, stack []uint64) {
	value, found := in.plugin.host.Setting(in.text(stack))
	stack[0] = in.copyOut(stack[2:], value, found)
}

func logText(in *instance, stack []uint64) {
	in.plugin.host.Log(hook.Level(min(uint32(stack[0]), uint32(hook.Error))), in.text(stack[1:]))
}

func now(_ *instance, stack []uint64) { stack[0] = uint64(time.Now().UnixMilli()) }

func random(in *instance, stack []uint64) {
	const costPerByte, chunk = 12, 64 << 10
	for b := in.memory.span(stack[0], stack[1]); len(b) > 0; {
		n := min(len(b), chunk)
		in.charge(costPerByte * n)
		_, _ = rand.Read(b[:n]) // rand.Read cannot fail
		b = b[n:]
	}
}

func stateGet(in *instance, stack []uint64) {
	value, found := in.plugin.host.Get(in.text(stack))
	stack[0] = in.copyOut(stack[2:], borrow(value), found)
}

func stateSet(in *instance, stack []uint64) {
	stack[0] = status(in.plugin.host.Set(in.text(stack), in.bytes(stack[2:]), milliseconds(stack[4])))
}

func stateDelete(in *instance, stack []uint64) { in.plugin.host.Delete(in.text(stack)) }

func stateIncrement(in *instance, stack []uint64) {
	out := in.memory.span(stack[4], 8)
	sum, err := in.plugin.host.Increment(in.text(stack), int64(stack[2]), milliseconds(stack[3]))
	stack[0] = status(err)
	if err == nil {
		binary.LittleEndian.PutUint64(out, uint64(sum))
	}
}

// milliseconds converts an argument to a Duration without overflow. A negative value stays negative.
func milliseconds(argument uint64) time.Duration {
	const most = math.MaxInt64 / int64(time.Millisecond)
	return time.Duration(min(max(int64(argument), -1), most)) * time.Millisecond
}

func count(in *instance, stack []uint64) {
	name, err := in.text(stack), hook.ErrInvalid
	if int64(stack[2]) >= 0 {
		err = in.plugin.host.Count(name, stack[2])
	}
	stack[0] = status(err)
}

func publish(in *instance, stack []uint64) {
	qos, retain := uint32(stack[4]), uint32(stack[5])
	m := hook.Message{Topic: in.text(stack), Payload: in.bytes(stack[2:]), QoS: uint8(min(qos, math.MaxUint8)), Retain: retain != 0}
	err := hook.ErrForbidden
	if in.kind() != 0 && in.kind().MayPublish() {
		err = in.plugin.host.Publish(context.Background(), m)
	}
	stack[0] = status(err)
}

// kind returns the hook that is running, or 0 while the instance starts.
func (in *instance) kind() hook.Kind {
	if in.call == nil {
		return 0
	}
	return in.call.Kind
}
