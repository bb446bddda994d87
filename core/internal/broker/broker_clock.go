package broker

import (
	"time"

	"github.com/weirmq/weir/core/internal/store"
)

// Clock is the broker's source of time.
type Clock interface {
	Now() time.Time
	// Every calls f at intervals, one call at a time. Once stop has returned, f is not called again.
	Every(interval time.Duration, f func()) (stop func())
}

// SystemClock is the real time.
type SystemClock struct{}

// Now returns time.Now.
func (SystemClock) Now() time.Time { return time.Now() }

// Every calls f from a goroutine of its own.
func (SystemClock) Every(interval time.Duration, f func()) (stop func()) {
	quit := make(chan struct{})
	go func() {
		ticker := time.NewTicker(interval)
		defer ticker.Stop()
		for {
			select {
			case <-ticker.C:
				f()
			case <-quit:
				return
			}
		}
	}()
	return func() { quit <- struct{}{} }
}

// instant is one reading of the clock. Deadlines that are stored use the wall clock. The deadlines of a connection use
// the broker's uptime, so that setting the system clock does not make connections time out.
type instant struct {
	wall   store.Time
	uptime time.Duration
}

func (b *Broker) now() instant {
	t := b.clock.Now()
	return instant{store.Time(t.UnixMilli()), t.Sub(b.started)}
}

// uptimeAt converts a wall-clock time to an uptime, for the timer wheel. The result is at most a year from now, so that
// a distant time does not overflow.
func (now instant) uptimeAt(t store.Time) time.Duration {
	const year = 365 * 24 * 3600 * 1000
	return now.uptime + time.Duration(min(max(t-now.wall, 0), year))*time.Millisecond
}
