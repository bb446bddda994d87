package broker

import (
	"time"

	"github.com/weirmq/weir/core/internal/store"
)

// Clock is the broker's source of time.
type Clock interface {
	Now() time.Time
	// Every calls f at intervals, one call at a time, until stop returns.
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

// instant is one reading of the clock. Deadlines that are stored use the wall clock; those
// of a connection use uptime, so that setting the clock closes nobody.
type instant struct {
	wall   store.Time
	uptime time.Duration
}

func (b *Broker) now() instant {
	t := b.clock.Now()
	return instant{store.Time(t.UnixMilli()), t.Sub(b.started)}
}

// uptimeAt converts a wall-clock time for the wheel. The cap keeps a far one from overflowing.
func (now instant) uptimeAt(t store.Time) time.Duration {
	const year = 365 * 24 * 3600 * 1000
	return now.uptime + time.Duration(min(max(t-now.wall, 0), year))*time.Millisecond
}
