package wasm

import (
	"context"
	"math"
	"time"

	"github.com/weirmq/weir/wasm/internal/meter"
)

const (
	defaultFuel = 200_000_000
	// portion is how much a guest runs between two returns to Go: some tens of microseconds.
	portion = 1 << 17
	// A call gets its fuel once more for each of these: bytes in its frame, and bytes of memory that
	// its garbage collector may have to trace. Go's encoding/json takes up to 10,000 units a byte.
	frameAllowance  = 16 << 10
	memoryAllowance = 4 << 20

	// Starting an instance may take this many times the fuel, and no less than with the default.
	initFactor = 25
	initTime   = 30 * time.Second

	// A hook is too slow for an event loop once its calls have run up slowFuel beyond fairFuel each,
	// since one read can hold thousands of messages. The time is for code that gets little done for
	// its fuel, such as a walk through memory that misses every cache.
	fairFuel = 100_000
	slowFuel = 8_000_000
	slowTime = 20 * time.Millisecond

	// longestPortion is more than a portion takes at the worst. Beyond it, the call was not running:
	// the machine was busy or suspended, which is no reason to deny.
	longestPortion = 25 * time.Millisecond
)

// What the host's work costs, in fuel. Each byte costs 1 more.
const (
	costCall    = 250
	costState   = 1500
	costSystem  = 3000
	costPerPair = 100
)

// tank is the account of one call. The guest holds up to a portion of fuel itself, and keeps it
// from call to call, so that a short call pays nothing for being metered.
type tank struct {
	// frame and heap are the sizes that the call's allowances go by.
	frame, heap int
	base        int64
	patience    time.Duration

	spent, nextLook int64
	refuelled       bool
	// elapsed is the running time from the first look to the last, which was at looked. The next
	// adds at most span.
	looked        time.Time
	elapsed, span time.Duration

	// debt is what the calls so far have spent beyond fairFuel.
	debt int64
}

// reset opens the account of the next call.
func (t *tank) reset(base int64, frame, heap int, patience time.Duration) {
	t.base, t.frame, t.heap, t.patience = base, frame, heap, patience
	t.spent, t.nextLook, t.refuelled, t.looked, t.elapsed = 0, portion/2, false, time.Time{}, 0
}

func (t *tank) limit() int64 {
	share := 1 + float64(t.frame)/frameAllowance + float64(t.heap)/memoryAllowance
	return int64(min(float64(t.base)*share, math.MaxInt64/2))
}

// slow closes the account, and reports whether the hook should leave the event loops.
func (t *tank) slow() bool {
	if t.frame > maxInlineFrame { // it says nothing of how long the hook takes on one
		return false
	}
	if t.debt = max(t.debt+t.spent-fairFuel, 0); t.refuelled {
		t.debt += portion
	}
	if t.debt <= slowFuel && t.elapsed <= slowTime {
		return false
	}
	t.debt = 0
	return true
}

// burn charges for work before it is done, and traps if the call cannot afford it.
func (in *instance) burn(fuel int) {
	if in.tank.spent += int64(fuel); in.tank.spent > in.tank.nextLook {
		in.look()
	}
}

func (in *instance) look() {
	t := &in.tank
	if limit := t.limit(); t.spent > limit {
		panic(trapf("it ran out of fuel after %d units of work; if that is no endless loop, raise the plugin's fuel", limit))
	}
	now := time.Now()
	if !t.looked.IsZero() {
		t.elapsed += min(now.Sub(t.looked), t.span)
	}
	if t.elapsed > t.patience {
		panic(trapf("it ran for more than %v", t.patience))
	}
	// Bulk work has been paid for by now, is still to be done, and takes about a nanosecond a unit.
	t.looked, t.span, t.nextLook = now, longestPortion+time.Duration(t.spent-t.nextLook), t.spent+portion/2
	if in.until.Err() != nil {
		panic(trap{context.Cause(in.until)})
	}
}

// refuel is the import that package meter adds.
func refuel(in *instance, stack []uint64) {
	fuel, room := int64(stack[0]), int64(stack[1])
	if room < 0 {
		panic(trapf("stack overflow: its calls nest deeper than %s allow", size(meter.Stack)))
	}
	used := -fuel
	if in.tank.refuelled { // the first portion was partly spent by earlier calls
		used += portion
	}
	in.tank.refuelled = true
	in.burn(int(used))
	stack[0] = portion
}
