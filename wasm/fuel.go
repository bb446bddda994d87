package wasm

import (
	"context"
	"math"
	"time"

	"github.com/weirmq/weir/wasm/internal/meter"
)

const (
	defaultFuel = 200_000_000
	// fuelPerRefill is the fuel that a guest gets at a time. The guest returns to Go when that is
	// used up, which takes some tens of microseconds.
	fuelPerRefill = 1 << 17
	// A call's fuel limit grows by the base amount for every frameAllowance bytes in its frame, and
	// for every memoryAllowance bytes of memory, which the guest's garbage collector may have to
	// trace. For comparison, Go's encoding/json uses up to 10,000 units of fuel for each byte.
	frameAllowance  = 16 << 10
	memoryAllowance = 4 << 20

	// Starting an instance may use initFactor times the plugin's fuel or the default fuel,
	// whichever is more.
	initFactor  = 25
	initTimeout = 30 * time.Second

	// One read from a socket can hold thousands of messages, so a hook on an event loop must be
	// quick. Each call may use fairFuel. A hook is too slow once its calls have used slowFuel more
	// than that in total, or once a single call has taken slowTime. The time limit catches code
	// that is slow but uses little fuel, such as a walk through memory that misses every cache.
	fairFuel = 100_000
	slowFuel = 8_000_000
	slowTime = 20 * time.Millisecond
	// fairReceiveFuel replaces fairFuel for the receive hook. One message calls that hook for each of
	// its subscribers, and the loop cannot turn to other clients in between.
	fairReceiveFuel = 20_000

	// maxRefillTime is longer than a guest can take to use fuelPerRefill. Any time beyond that is
	// not counted against the call, because the machine must have been busy or suspended.
	maxRefillTime = 25 * time.Millisecond
)

// These are the costs of host functions, in fuel. Each byte that a function handles costs 1 more.
const (
	costCall    = 250
	costState   = 1500
	costSystem  = 3000
	costPerPair = 100
)

// fuelAccount tracks the fuel and the time that one call uses. The guest itself holds up to
// fuelPerRefill units and keeps them between calls, so that metering adds no cost to a short call.
type fuelAccount struct {
	// frame and heap are the sizes, in bytes, from which limit computes the call's allowances.
	frame, heap int
	base        int64
	timeout     time.Duration

	spent, nextCheck int64
	refuelled        bool
	// elapsed is the running time between the first check of the limits and the latest check, which
	// was at lastCheck. The next check adds at most maxInterval.
	lastCheck            time.Time
	elapsed, maxInterval time.Duration

	// excess is the fuel that the calls so far have used beyond their fair amounts. fair is the amount for this call.
	excess, fair int64
}

// reset prepares the account for the next call.
func (t *fuelAccount) reset(base int64, frame, heap int, timeout time.Duration) {
	t.base, t.frame, t.heap, t.timeout = base, frame, heap, timeout
	t.spent, t.nextCheck, t.refuelled, t.lastCheck, t.elapsed = 0, fuelPerRefill/2, false, time.Time{}, 0
}

func (t *fuelAccount) limit() int64 {
	share := 1 + float64(t.frame)/frameAllowance + float64(t.heap)/memoryAllowance
	return int64(min(float64(t.base)*share, math.MaxInt64/2))
}

func (t *fuelAccount) timedOut() bool { return t.elapsed > t.timeout }

// slow is called after a call. It reports whether the hook is too slow to run on the event loops.
func (t *fuelAccount) slow() bool {
	if t.frame > maxInlineFrame { // a frame of this size never runs on an event loop
		return false
	}
	t.excess = max(t.excess+t.spent-t.fair, 0)
	if t.refuelled {
		t.excess += fuelPerRefill
	}
	if t.excess <= slowFuel && t.elapsed <= slowTime {
		return false
	}
	t.excess = 0
	return true
}

// charge deducts fuel for work before the work is done. It traps if the call exceeds a limit.
func (in *instance) charge(fuel int) {
	in.account.spent += int64(fuel)
	if in.account.spent > in.account.nextCheck {
		in.checkLimits()
	}
}

func (in *instance) checkLimits() {
	t := &in.account
	if limit := t.limit(); t.spent > limit {
		panic(trapf("it ran out of fuel after %d units of work; if that is no endless loop, raise the plugin's fuel", limit))
	}
	now := time.Now()
	if !t.lastCheck.IsZero() {
		t.elapsed += min(now.Sub(t.lastCheck), t.maxInterval)
	}
	if t.timedOut() {
		panic(trapf("it ran for more than %v", t.timeout))
	}
	// Bulk work is charged in advance and is still to be done, so the next interval may be longer,
	// by about a nanosecond for each unit of fuel.
	t.lastCheck, t.maxInterval, t.nextCheck = now, maxRefillTime+time.Duration(t.spent-t.nextCheck), t.spent+fuelPerRefill/2
	if in.cancelCtx.Err() != nil {
		panic(trap{context.Cause(in.cancelCtx)})
	}
}

// refuel implements the import that package meter adds. The guest calls it when its fuel or its
// stack runs out.
func refuel(in *instance, stack []uint64) {
	fuel, room := int64(stack[0]), int64(stack[1])
	if room < 0 {
		panic(trapf("stack overflow: its calls nest deeper than %s allow", size(meter.Stack)))
	}
	used := -fuel
	if in.account.refuelled { // not on the first refill: earlier calls used part of that fuel
		used += fuelPerRefill
	}
	in.account.refuelled = true
	in.charge(int(used))
	stack[0] = fuelPerRefill
}
