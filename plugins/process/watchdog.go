package process

import (
	"fmt"
	"time"
)

const (
	// patientTicks is how many ticks make up the watchdog's patience. It counts ticks and not time,
	// so that a broker that was itself suspended does not blame the plugin.
	patientTicks = 8
	// stuckBatches is how many must hang before it is more than a slow call.
	stuckBatches = 3
	// bytesPerPatience buys more time for a huge message, which holds up the stream.
	bytesPerPatience = 32 << 20
)

// watchdog tells a hung plugin from a slow one.
type watchdog struct {
	*session
	silent int
}

func (w *watchdog) patience() time.Duration {
	return max(min(w.options.Timeout, time.Hour)*2, 2*time.Second)
}

// tick returns why the plugin is to be killed, if it is.
func (w *watchdog) tick() error {
	if w.silent++; w.heard.Swap(false) {
		w.silent = 0
	} else {
		select {
		case w.out <- piece{}:
		default:
		}
	}

	w.mu.Lock()
	defer w.mu.Unlock()
	w.ticks++
	stuck, largest, held := 0, 0, int64(0)
	for _, b := range w.pending {
		if largest = max(largest, b.size); w.ticks-b.sentAt <= patientTicks {
			continue
		}
		if stuck++; b.size > batchBytes {
			held += int64(b.size)
		}
	}
	allowed := patientTicks * (1 + largest/bytesPerPatience)
	if w.silent > allowed {
		return fmt.Errorf("it was killed, because it had not answered a ping for %v", w.patience())
	}
	// A plugin whose hooks are deadlocked still answers pings.
	idle := w.ticks-w.answeredAt > allowed
	// Calls that were given up no longer count against MaxBytes, but the plugin still has them.
	crowded := stuck >= cap(w.slots)/2 || held > w.options.MaxBytes
	if idle && stuck >= min(stuckBatches, cap(w.logins)) || crowded && stuck >= stuckBatches {
		return fmt.Errorf("it was killed, because %d of its calls had hung for %v", stuck, w.patience())
	}
	return nil
}
