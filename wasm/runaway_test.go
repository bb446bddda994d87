package wasm

import (
	"bytes"
	"errors"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
	. "github.com/weirmq/weir/wasm/internal/wasmtest"
)

// TestRunaways checks that each kind of misbehaviour ends in an error, and that the next call gets
// a new instance.
func TestRunaways(t *testing.T) {
	const fuel, stack, outside = "ran out of fuel", "stack overflow: its calls nest", "outside its memory"
	all := I32(0, 4*pageSize)
	recursion := func(locals int) func(*script) Code {
		return func(s *script) Code { return Call(s.Func("down", ":", locals, Call(s.Next()))) }
	}
	repeat := func(name string, args ...Code) func(*script) Code {
		return func(s *script) Code { return Forever(s.call(name, args...), Br(0)) }
	}
	only := func(code ...Code) func(*script) Code { return func(*script) Code { return Join(code...) } }
	sleep := func(nanoseconds int64) Code {
		return Join(I32(outAt+24), I64(nanoseconds), Store64, I32(outAt, outAt+64, 1, 0))
	}
	for name, c := range map[string]struct {
		want string
		code func(*script) Code
	}{
		"loop":      {fuel + " after", only(Forever())},
		"long loop": {fuel, only(Forever(bytes.Repeat(Join(I32(8, 8), Load32, Store32), 2000)))},
		"tree of calls": {fuel, func(s *script) Code {
			child := Join(Get(0), I32(1), Sub, Call(s.Next()))
			return Join(I32(70), Call(s.Func("tree", "i:", 0, Get(0), If(child, child))))
		}},
		"recursion":             {stack, recursion(0)},
		"recursion with locals": {"; in down", recursion(40_000)},
		"fill":                  {fuel, only(Forever(I32(0), all, MemoryFill))},
		"copy":                  {fuel, only(Forever(I32(0), all, MemoryCopy))},
		"grow":                  {"out of memory, of which it may have 1 MiB", only(Loop(I32(1), MemoryGrow, I32(1), Add, BrIf(0)), Unreachable)},
		"grow in vain":          {fuel, only(Forever(I32(100), MemoryGrow, Drop))},
		"tables": {fuel, func(s *script) Code {
			s.Add(Tables, Code{0x70, 0, 1})
			return Forever(Code{0xD2}, U32(s.Next()-1), I32(1<<16), Code{0xFC, 15, 0}, Drop, Code{0xD2}, U32(s.Next()-1), Drop)
		}},
		"random":    {fuel, repeat("random", all)},
		"log":       {fuel, repeat("log", I32(0), all)},
		"set":       {fuel, repeat("set", I32(fieldPayload), all)},
		"set pairs": {fuel, repeat("set", I32(fieldUserProperties, pageSize, 8000))},
		"state":     {fuel, repeat("state_set", I32(0, 1), all, I64(0))},
		"publish":   {fuel, repeat("publish", I32(0, 1), all, I32(0, 0))},
		"clock":     {fuel, repeat("now")},
		"yield":     {fuel, repeat("sched_yield")},
		"write":     {fuel, repeat("fd_write", I32(1, pageSize, 8000, 0))},
		"sleep":     {"tried to sleep", repeat("poll_oneoff", sleep(3600e9))},
		"naps":      {"tried to sleep", repeat("poll_oneoff", sleep(1000))},
		"one nap":   {"tried to sleep", func(s *script) Code { return Join(s.call("poll_oneoff", sleep(1)), Drop) }},
		"exit":      {"exited with status 0", repeat("proc_exit", I32(0))},

		"load":          {"trapped: out of bounds memory access; in weir_transform", only(I32(-4), Load32, Drop)},
		"panic":         {`trapped: unreachable ("oh no")`, func(s *script) Code { return Join(s.set(fieldReason, "oh no"), Unreachable) }},
		"bad text":      {outside, repeat("log", I32(0, 4*pageSize-1, 2))},
		"wrapping text": {outside, repeat("set", I32(fieldTopic, -1, 2))},
		"bad out":       {outside, repeat("get", I32(fieldAddress, 8, -1))},
		"bad sum":       {outside, repeat("state_increment", I32(0, 1), I64(1), I64(0), I32(4*pageSize-4))},
		"bad vectors":   {outside, repeat("fd_write", I32(1, 0, 1<<29, 0))},
		"foreign field": {"may not set field 7", repeat("set", I32(fieldUsername, 0, 1))},
		"unknown field": {"may not set field 99", repeat("set_int", I32(99), I64(0))},
		"bad number":    {"out of range", repeat("set_int", I32(fieldQoS), I64(256))},
		"bad pairs":     {"cut short", repeat("set", I32(fieldUserProperties, pageSize, 7))},
		"declaration":   {"outside weir_init", repeat("declare_filter", I32(0, 1))},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScript()
			s.Add(Globals, Code{0x7F, 1}, I32(int32(hook.Allowed)), End)
			s.on(hook.Transform, ifRetained(I32(int32(hook.Dropped)), Code{0x24, 0}, c.code(s)), Code{0x23, 0})
			r, bad := load(t, s.Bytes(), Options{Fuel: 10_000_000, Memory: 1 << 20, Instances: 1}), retained(hook.Transform)
			r.loopTimeout = time.Hour // on a busy machine, the fuel could last longer than an event loop allows
			if !r.Try(bad) {
				t.Fatal("Try reports false")
			}
			wantError(t, bad.Err, c.want)
			wantDecision(t, r.do(newCall(hook.Transform, "a")), hook.Allowed)
			wantError(t, r.do(retained(hook.Transform)).Err, c.want)
		})
	}
}

func TestTimeBoundsAnyFuel(t *testing.T) {
	options := Options{Fuel: 1<<63 - 1, Timeout: time.Millisecond}
	r, c := load(t, newScript().on(hook.AuthorizePublish, Forever(), I32(0)).Bytes(), options), newCall(hook.AuthorizePublish, "a")
	if r.Try(c) {
		t.Errorf("the call was not moved off the event loop, and ended in %v", c.Err)
	}
	wantError(t, r.do(c).Err, "ran for more than 1s")
}

func TestCloseEndsAnEndlessCall(t *testing.T) {
	s := newScript()
	s.on(hook.AuthorizePublish, s.call("count", s.text("entered"), I64(1)), Drop, Forever(), I32(1))
	r := load(t, s.Bytes(), Options{Fuel: 1 << 62, Timeout: time.Minute, Instances: 1})
	done := make(chan error)
	for range 3 {
		c := newCall(hook.AuthorizePublish, "a")
		r.chain.Submit([]*plugins.Call{c}, func() { done <- c.Err })
	}
	waitFor(func() bool { return r.host.Counters()["entered"] > 0 })
	r.chain.Close()
	for range 3 {
		if err := <-done; !errors.Is(err, plugins.ErrUnavailable) || !strings.Contains(err.Error(), "is closed") {
			t.Errorf("got %v", err)
		}
	}
}

func TestPauseIsNotRunningTime(t *testing.T) {
	in := &instance{cancelCtx: t.Context()}
	in.account.reset(defaultFuel, 0, 0, minTimeout)
	in.charge(fuelPerRefill)
	in.account.lastCheck = in.account.lastCheck.Add(-time.Hour)
	in.charge(fuelPerRefill)
	if in.account.elapsed > 2*maxRefillTime {
		t.Errorf("the call is charged for %v", in.account.elapsed)
	}
}

// TestGuestYields would hang if a loop without calls could block the garbage collector. The guest's
// loop ends only when it sees a flag, and the flag is set after a collection.
func TestGuestYields(t *testing.T) {
	s := newScript()
	// The store prevents the compiler from moving the load out of the loop.
	s.on(hook.AuthorizePublish, s.call("count", s.text("entered"), I64(1)), Drop, Loop(I32(16, 0), Store32, I32(8), Load32, Eqz, BrIf(0)), I32(1))
	r := load(t, s.Bytes(), Options{Fuel: 1 << 62, Timeout: 1 << 62})
	memory, done := r.pool.slots[0].instance.memory.bytes, make(chan *plugins.Call)
	go func() { done <- r.do(newCall(hook.AuthorizePublish, "a")) }()
	waitFor(func() bool { return r.host.Counters()["entered"] > 0 })
	for range 3 {
		runtime.GC()
	}
	memory[8] = 1
	wantDecision(t, <-done, hook.Allowed)
}

func TestLargePayload(t *testing.T) {
	r := load(t, newScript().on(hook.Transform, I32(0)).Bytes(), Options{Memory: 1 << 20})
	c := newCall(hook.Transform, "a")
	c.Message.Payload = make([]byte, 100<<10)
	if r.Try(c) {
		t.Error("a large payload is taken on an event loop")
	}
	wantDecision(t, r.do(c), hook.Passed)
	c.Message.Payload = make([]byte, 2<<20)
	wantError(t, r.do(c).Err, "raise its memory limit")
	c.Message.Payload = make([]byte, 500<<10)
	wantError(t, r.do(c).Err, "weir_buffer returned 0x4000")
}

func TestABatchCannotGrowWithoutBound(t *testing.T) {
	const payload = 32 << 20
	s := newScript()
	// The call's arena keeps the first value, even though the guest replaces it.
	s.on(hook.Transform, I32(payload/pageSize), MemoryGrow, Drop, s.call("set", I32(fieldPayload, 0, payload)), s.set(fieldPayload, "small"), I32(0))
	calls := make([]*plugins.Call, maxGrowth/payload+4)
	for i := range calls {
		calls[i] = newCall(hook.Transform, "a")
	}
	load(t, s.Bytes(), Options{Timeout: time.Hour}).Run(calls)
	for i, c := range calls {
		if beyond := i > maxGrowth/payload; errors.Is(c.Err, plugins.ErrUnavailable) != beyond || !beyond && c.Err != nil {
			t.Errorf("call %d: %v", i, c.Err)
		}
	}
}
