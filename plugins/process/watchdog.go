package process

import (
	"fmt"
	"time"

	"github.com/weirmq/weir/internal/hookslots"
)

const (
	// timeoutTicks is the number of ticks in the watchdog's timeout. The watchdog counts ticks
	// instead of reading the clock, so that it does not kill the plugin after the broker itself was suspended.
	timeoutTicks = 8
	// stuckBatches is how many batches must be overdue before the plugin counts as hung rather than slow.
	stuckBatches = 3
	// bytesPerTimeout extends the watchdog's timeout for a huge message, which blocks the stream:
	// each bytesPerTimeout bytes add one more timeout.
	bytesPerTimeout = 32 << 20
)

// watchdog detects a plugin that hangs, as opposed to a plugin that is only slow.
type watchdog struct {
	*session
	silentTicks int
}

func (w *watchdog) timeout() time.Duration {
	return max(min(w.options.Timeout, time.Hour)*2, 2*time.Second)
}

// tick pings the plugin if it has been silent. It returns an error if the plugin should be killed.
func (w *watchdog) tick() error {
	w.silentTicks++
	if w.responded.Swap(false) {
		w.silentTicks = 0
	} else {
		select {
		case w.out <- outgoing{}:
		default:
		}
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	w.ticks++
	stuck, largest, held := 0, 0, int64(0)
	for _, b := range w.pending {
		largest = max(largest, b.size)
		if w.ticks-b.sentAt <= timeoutTicks {
			continue
		}
		stuck++
		if b.size > batchBytes {
			held += int64(b.size)
		}
	}
	allowed := timeoutTicks * (1 + largest/bytesPerTimeout)
	if w.silentTicks > allowed {
		return fmt.Errorf("it was killed, because it had not answered a ping for %v", w.timeout())
	}
	// A plugin whose hooks are deadlocked still answers pings.
	idle := w.ticks-w.answeredAt > allowed
	// Calls that timed out no longer count against MaxBytes, but still take memory in the plugin.
	overloaded := stuck >= w.options.Concurrency/2 || held > w.options.MaxBytes
	if idle && stuck >= min(stuckBatches, hookslots.LoginShare(w.options.Concurrency)) || overloaded && stuck >= stuckBatches {
		return fmt.Errorf("it was killed, because %d of its calls had hung for %v", stuck, w.timeout())
	}
	return nil
}
