package load

import (
	"cmp"
	"context"
	"math"
	"runtime"
	"time"
)

const (
	longestWarmUp = 30 * time.Second
	// pollTime is how long a worker stays awake before a message is due at a steady rate. It is longer
	// than a thread usually needs to wake up, which would otherwise be part of every message's latency.
	pollTime = 50 * time.Microsecond
)

// traffic starts the publishers, and measures after a warm-up.
func (r *run) traffic(ctx context.Context, o *Outcome) error {
	r.Broker.Discover()
	runtime.GC() // collect the garbage from connecting; the load itself hardly allocates

	began, warmUp := r.elapsed(), min(r.Duration/6, longestWarmUp)
	r.eachAndWake(func(w *worker) { w.beginLoad(began, began+warmUp) })
	// Wait until something has been sent, so that even a very short run sends a message.
	err := r.watch(ctx, never, never, func(c Counts) phaseStatus {
		return phaseStatus{over: c.Sent > 0 || c.Disconnected > 0, status: "warming up"}
	})
	if err == nil {
		err = r.hold(ctx, "warming up", began+warmUp-r.elapsed())
	}
	first := r.read()
	if err == nil {
		err = r.hold(ctx, "measuring", r.Duration)
	}
	last := r.read()
	r.eachAndWake(func(w *worker) { w.endLoad(last.at) })
	o.Measured, o.Resident = r.since(first, last), last.broker.Resident
	if err != nil {
		return cmp.Or(last.gone, err)
	}
	complete, err := r.drain(ctx)
	if complete && err == nil {
		err = r.pingAll(ctx, o)
	}
	if r.Rate > 0 {
		r.each(func(w *worker) { o.Unsent += w.unsent() })
	}
	return cmp.Or(last.gone, err)
}

func (w *worker) beginLoad(began, from time.Duration) {
	w.began, w.from = began, from
	if w.run.Rate > 0 && w.run.OwnCPUs {
		w.loop.PollBeforeDeadlines(pollTime)
	}
	for _, p := range w.publishers {
		if w.run.Rate > 0 {
			w.counts.pacing = 1
		} else {
			p.scheduled = math.MaxInt64
			p.wake(w)
		}
	}
}

// endLoad ends the load at the given time. At a steady rate, the messages that were due by then are
// still sent, so that a stall at the end is measured too.
func (w *worker) endLoad(at time.Duration) {
	w.until, w.sendingStopped = at, w.run.Rate == 0
}

// unsent counts the messages that were due before the end and have not been sent.
func (w *worker) unsent() (n int64) {
	r := w.run
	for _, p := range w.publishers {
		if behind := w.until - p.dueAt(p.sent); behind > 0 {
			n += int64(math.Ceil(behind.Seconds() * r.Rate / float64(r.Publishers)))
		}
	}
	return n
}
