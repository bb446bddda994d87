package wasm

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
	. "github.com/weirmq/weir/wasm/internal/wasmtest"
)

func waitFor(condition func() bool) {
	for !condition() {
		runtime.Gosched()
	}
}

func (r *rig) instances() (n int) {
	for i := range r.pool.slots {
		if r.pool.slots[i].state.Load() != vacant {
			n++
		}
	}
	return n
}

func TestTryDeclines(t *testing.T) {
	r, c := load(t, allowAll().on(hook.EventConnected, I32(0)).Bytes(), Options{Instances: 3}), newCall(hook.AuthorizePublish, "a")
	if r.Try(newCall(hook.EventConnected, "")) {
		t.Error("an event is taken")
	}
	r.do(c)
	if r.instances() != 1 {
		t.Errorf("there are %d instances, and one would do", r.instances())
	}
	busy := r.pool.take(ready, 0)
	if r.Try(c) || r.instances() != 1 {
		t.Error("Try has made an instance")
	}
	r.pool.release(busy)
	r.do(c)
	if r.instances() != 2 {
		t.Error("Run has made no instance, although Try was short of one")
	}
	for _, slot := range []int{1, 0, -5, 99} {
		if c.Slot = slot; !r.Try(c) || (c.Slot == 1) != (slot == 1) {
			t.Errorf("from slot %d, the call went to %d", slot, c.Slot)
		}
	}
	if err := errors.Join(r.Close(), r.Close()); err != nil || r.Try(c) {
		t.Errorf("Close returned %v, or Try works after it", err)
	}
}

func TestASlowHookLeavesTheLoops(t *testing.T) {
	for name, misdeed := range map[string]Code{"trap": Unreachable, "slow": Join(I32(slowFuel), Set(1), Countdown(1))} {
		t.Run(name, func(t *testing.T) {
			s := newScript().on(hook.AuthorizePublish, ifRetained(misdeed), I32(1)).on(hook.AuthorizeReceive, I32(1))
			r, c := load(t, s.Bytes(), Options{}), newCall(hook.AuthorizePublish, "a")
			r.do(retained(hook.AuthorizePublish))
			until := r.offLoopUntil[hookIndex(c.Kind)].Load()
			if until == nil {
				t.Fatal("the hook may stay on the event loops")
			}
			*until = time.Now().Add(time.Hour)
			wantDecision(t, r.do(c), hook.Allowed)
			if r.Try(c) || !r.Try(newCall(hook.AuthorizeReceive, "a")) {
				t.Error("the wrong hook is kept off the event loops")
			}
			*until = time.Now()
			if !r.Try(c) {
				t.Error("the hook does not come back")
			}
		})
	}
}

// One read can hold thousands of messages, so calls that are each fast enough must not add up to a stall.
func TestSlownessIsSummedOverCalls(t *testing.T) {
	for rounds, want := range map[int32]bool{fairFuel / 100: false, fairFuel: true} {
		r := load(t, newScript().on(hook.AuthorizePublish, I32(rounds), Set(1), Countdown(1), I32(1)).Bytes(), Options{})
		in, slow := r.pool.slots[0].instance, false
		for range 10_000 {
			var f frame
			c := newCall(hook.AuthorizePublish, "a")
			f.fill(c)
			in.answer(c, &f, time.Hour)
			in.account.elapsed = 0
			if in.account.slow() {
				slow = true
				break
			}
		}
		if slow != want {
			t.Errorf("calls of %d rounds are slow: %t", rounds, slow)
		}
	}
}

func TestTimeOffTheLoopsGrowsWithTheStall(t *testing.T) {
	r := load(t, newScript().on(hook.AuthorizePublish, ifRetained(Forever()), Unreachable).Bytes(), Options{Fuel: 1 << 62})
	start := time.Now()
	r.loopTimeout = minTimeout
	r.Try(retained(hook.AuthorizePublish))
	r.do(newCall(hook.AuthorizePublish, "a"))
	if duration := r.offLoopUntil[hookIndex(hook.AuthorizePublish)].Load().Sub(start); duration < offLoopFactor*minTimeout {
		t.Errorf("the hook is back after %v", duration)
	}
}

func TestALongCallIsMovedOffTheLoopAndStartsAgain(t *testing.T) {
	for kind, field := range map[hook.Kind]int32{hook.Authenticate: fieldUsername, hook.Transform: fieldTopic} {
		s := newScript()
		s.on(kind, s.set(field, "changed"), I32(fuelPerRefill*10), Set(1), Countdown(1), I32(0))
		r, c := load(t, s.Bytes(), Options{}), newCall(kind, "a")
		r.loopTimeout = time.Nanosecond
		if r.Try(c) || c.Err != nil || c.Client.Username != "user" || c.Message.Topic != "a" {
			t.Errorf("%v: Try has left %q, %q and the error %v", kind, c.Client.Username, c.Message.Topic, c.Err)
		}
		wantDecision(t, r.do(c), hook.Passed)
		if c.Client.Username != "changed" && c.Message.Topic != "changed" {
			t.Errorf("%v: the second run had no effect", kind)
		}
	}
}

func TestALongCallThatHasHadAnEffectRunsOnlyOnce(t *testing.T) {
	for name, effect := range map[string]func(s *script) Code{
		"state_increment": func(s *script) Code {
			return Join(s.call("state_increment", s.text("n"), I64(1), I64(0), I32(outAt)), Drop)
		},
		"state_set":    func(s *script) Code { return Join(s.call("state_set", s.text("k"), s.text("v"), I64(0)), Drop) },
		"state_delete": func(s *script) Code { return s.call("state_delete", s.text("k")) },
		"count":        func(s *script) Code { return Join(s.call("count", s.text("n"), I64(1)), Drop) },
		"publish":      func(s *script) Code { return Join(s.call("publish", s.text("t"), s.text(""), I32(0), I32(0)), Drop) },
	} {
		s := newScript()
		s.on(hook.AuthorizePublish, ifRetained(effect(s)), I32(fuelPerRefill*10), Set(1), Countdown(1), I32(0))
		r, c := load(t, s.Bytes(), Options{Instances: 1}), retained(hook.AuthorizePublish)
		r.loopTimeout = time.Nanosecond
		if !r.Try(c) {
			t.Errorf("%s: the call was stopped", name)
			r.do(c)
		}
		wantDecision(t, c, hook.Passed)
		if sum, _ := r.host.Increment("n", 0, 0); name == "state_increment" && sum != 1 {
			t.Errorf("the counter is %d", sum)
		}
		r.offLoopUntil[hookIndex(hook.AuthorizePublish)].Store(nil)
		if r.Try(newCall(hook.AuthorizePublish, "a")) {
			t.Errorf("%s: the next call had no effect, but was not stopped", name)
		}
	}
}

func TestAnEndlessCallThatHasHadAnEffectFailsAndMovesItsHookOffTheLoop(t *testing.T) {
	s := newScript()
	s.on(hook.AuthorizePublish, s.call("state_delete", s.text("k")), Forever(), I32(0))
	r, c := load(t, s.Bytes(), Options{Fuel: 1 << 62}), newCall(hook.AuthorizePublish, "a")
	if !r.Try(c) || r.offLoopUntil[hookIndex(hook.AuthorizePublish)].Load() == nil {
		t.Fatal("the call would be made again, or the hook is still on the loops")
	}
	wantError(t, c.Err, "ran for more than 1s")
}

func TestAReceiveHookMustBeQuickerThanOthers(t *testing.T) {
	for kind, want := range map[hook.Kind]bool{hook.AuthorizePublish: false, hook.AuthorizeReceive: true} {
		r := load(t, newScript().on(kind, I32(fairFuel/50), Set(1), Countdown(1), I32(1)).Bytes(), Options{})
		in, slow := r.pool.slots[0].instance, false
		for i := 0; i < 2000 && !slow; i++ {
			var f frame
			c := newCall(kind, "a")
			f.fill(c)
			in.answer(c, &f, time.Hour)
			in.account.elapsed = 0
			slow = in.account.slow()
		}
		if slow != want {
			t.Errorf("%v is slow: %t", kind, slow)
		}
	}
}

func TestAWaitingCallIsCancelled(t *testing.T) {
	r, c := load(t, allowAll().Bytes(), Options{Instances: 1, Timeout: time.Hour}), newCall(hook.AuthorizePublish, "a")
	busy, err := r.turns.Acquire(t.Context(), &c.Call)
	if err != nil {
		t.Fatal(err)
	}
	defer busy.Release(true)
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan struct{})
	r.chain.SubmitContext(ctx, []*plugins.Call{c}, func() { close(done) })
	waitFor(func() bool {
		_, waiting := r.turns.Usage()
		return waiting > 0
	})
	cancel()
	<-done
	if !errors.Is(c.Err, plugins.ErrUnavailable) {
		t.Errorf("got %v", c.Err)
	}
}

func TestRunIsBounded(t *testing.T) {
	r := load(t, newScript().on(hook.AuthorizePublish, Forever(), I32(1)).Bytes(), Options{Instances: 1, Timeout: 50 * time.Millisecond})
	busy := r.pool.take(ready, 0)
	if c := r.do(newCall(hook.AuthorizePublish, "a")); !errors.Is(c.Err, plugins.ErrUnavailable) || r.pool.waiting.Load() != 0 {
		t.Errorf("got %v", c.Err)
	}
	r.pool.release(busy)
	batch := make([]*plugins.Call, 256)
	for i := range batch {
		batch[i] = newCall(hook.AuthorizePublish, "a")
	}
	r.Run(batch)
	if !errors.Is(batch[255].Err, plugins.ErrUnavailable) {
		t.Errorf("the last call ends in %v", batch[255].Err)
	}
}

func TestABatchThatMakesProgressOutlastsTheTimeout(t *testing.T) {
	r := load(t, newScript().on(hook.AuthorizePublish, I32(5_000_000), Set(1), Countdown(1), I32(1)).Bytes(), Options{Timeout: 50 * time.Millisecond})
	batch := make([]*plugins.Call, 256)
	for i := range batch {
		batch[i] = newCall(hook.AuthorizePublish, "a")
	}
	r.Run(batch)
	if batch[255].Err != nil {
		t.Errorf("the last call ends in %v", batch[255].Err)
	}
}

// order runs a batch of two calls and then a batch of one call, and returns the position at which
// each call ran.
func order(r *rig) [3]uint8 {
	busy := r.pool.take(ready, 0)
	batches := [][]*plugins.Call{{retained(hook.AuthorizePublish), retained(hook.AuthorizePublish)}, {retained(hook.AuthorizePublish)}}
	var running sync.WaitGroup
	for i, batch := range batches {
		running.Go(func() { r.Run(batch) })
		waitFor(func() bool {
			_, waiting := r.turns.Usage()
			return int(r.pool.waiting.Load())+waiting > i
		})
	}
	r.pool.release(busy)
	running.Wait()
	r.host.Delete("n")
	return [...]uint8{batches[0][0].Verdict.Code, batches[0][1].Verdict.Code, batches[1][0].Verdict.Code}
}

func TestRunUsesTimeSlices(t *testing.T) {
	// Each call's denial code is its position in the order of all calls.
	counting := func(work func(*script) Code) *rig {
		s := newScript()
		s.on(hook.AuthorizePublish, work(s), s.call("state_increment", s.text("n"), I64(1<<8), I64(0), I32(8)), I32(8), Load32, Add, I32(2), Add)
		return load(t, s.Bytes(), Options{Instances: 1, Timeout: time.Hour, Fuel: 1 << 62})
	}
	slow := counting(func(s *script) Code {
		const wrap, less = 0xA7, 0x48
		now := Join(s.call("now"), Code{wrap})
		return Join(now, Set(1), Loop(now, Get(1), Sub, I32(int32(timeSlice.Milliseconds())+2), Code{less}, BrIf(0)))
	})
	if got := order(slow); got != [...]uint8{1, 3, 2} {
		t.Errorf("a slow batch keeps its instance: the order is %d", got)
	}
	// A busy machine can end any single time slice early, so retry.
	quick := counting(func(*script) Code { return nil })
	for try := 0; order(quick) != [...]uint8{1, 2, 3}; try++ {
		if try == 1000 {
			t.Fatal("a quick batch queues for each call")
		}
	}
}

func TestReplacementFailsToStart(t *testing.T) {
	s := newScript().on(hook.AuthorizePublish, ifRetained(Unreachable), I32(1))
	s.Func(exportInit, ":i", 0, s.call("state_get", s.text("broken"), out), I32(1), Add)
	r := load(t, s.Bytes(), Options{})
	r.do(retained(hook.AuthorizePublish))
	if err := r.host.Set("broken", nil, 0); err != nil {
		t.Fatal(err)
	}
	if c := r.do(newCall(hook.AuthorizePublish, "a")); !errors.Is(c.Err, plugins.ErrUnavailable) {
		t.Errorf("got %v", c.Err)
	}
	r.host.Delete("broken")
	r.failure.Load().when = time.Now().Add(-retryDelay)
	wantDecision(t, r.do(newCall(hook.AuthorizePublish, "a")), hook.Allowed)
}

// TestConcurrentUse mixes Try, Run, traps and Close. If two calls shared an instance, one would
// return the other's topic.
func TestConcurrentUse(t *testing.T) {
	s := newScript()
	s.on(hook.Transform, ifRetained(Unreachable), s.call("set", I32(fieldPayload), Get(0), Code{0x28, 2, 28}, Get(0), Code{0x28, 2, 32}), I32(0))
	r := load(t, s.Bytes(), Options{Instances: 2, Timeout: time.Hour})
	var running, trying sync.WaitGroup
	for _, topic := range []string{"a", "bb", "ccc", "dddd", "eeeee", "ffffff"} {
		check := func(c *plugins.Call) {
			if !c.Message.Retain && (c.Err != nil || string(c.Message.Payload) != topic) {
				t.Errorf("%s became %s, with the error %v", topic, c.Message.Payload, c.Err)
			}
		}
		running.Go(func() {
			for i := range 1000 {
				c := newCall(hook.Transform, topic)
				c.Message.Retain = i%100 == 50
				check(r.do(c))
				r.offLoopUntil[hookIndex(c.Kind)].Store(nil)
			}
		})
		trying.Go(func() {
			for !r.closed.Load() {
				if c := newCall(hook.Transform, topic); r.Try(c) {
					check(c)
				}
				runtime.Gosched()
			}
		})
	}
	running.Wait()
	if err := r.Close(); err != nil {
		t.Error(err)
	}
	trying.Wait()
}

func hotScript() []byte {
	s := allowAll().on(hook.AuthorizeReceive, I32(1))
	return s.on(hook.Transform, s.set(fieldTopic, "user/json"), s.set(fieldPayload, `{"hex":"0a1b"}`), I32(0)).Bytes()
}

var hotKinds = []hook.Kind{hook.AuthorizePublish, hook.AuthorizeReceive, hook.Transform}

// asker returns a function that passes one call through the chain, as an event loop does.
func asker(t testing.TB, r *rig, kind hook.Kind) func() {
	c, payload := newCall(kind, "user/sensors/raw"), []byte{0x0A, 0x1B}
	return func() {
		c.Message.Topic, c.Message.Payload = c.Access.Topic, payload
		if !r.chain.Try(c) || c.Err != nil || c.Verdict.Decision == hook.Denied {
			t.Fatalf("the call was not answered at once, or denied: %v", c.Err)
		}
	}
}

func TestTryDoesNotAllocate(t *testing.T) {
	r := load(t, hotScript(), Options{})
	for _, kind := range hotKinds {
		if n := testing.AllocsPerRun(10_000, asker(t, r, kind)); n != 0 {
			t.Errorf("%v allocates %v times", kind, n)
		}
	}
}

func BenchmarkTry(b *testing.B) {
	r := load(b, hotScript(), Options{})
	for _, kind := range hotKinds {
		b.Run(kind.String(), func(b *testing.B) {
			b.ReportAllocs()
			for ask := asker(b, r, kind); b.Loop(); {
				ask()
			}
		})
	}
}

func BenchmarkEndlessLoop(b *testing.B) {
	r := load(b, newScript().on(hook.AuthorizePublish, Forever(), I32(1)).Bytes(), Options{})
	for b.Loop() {
		r.do(newCall(hook.AuthorizePublish, "a"))
	}
}
