package load

import "time"

// phase is a part of a run in which every client performs the same step once, such as connecting.
type phase struct {
	name string
	// step starts the step for one client. The step lasts until finishStep is called.
	step func(*client)
	// rate, if not 0, is how many steps start each second. Otherwise limit, if not 0, is how many
	// steps may be in progress at once.
	rate  float64
	limit int
	// timeout is how long to wait if no step finishes.
	timeout time.Duration

	sendsOne bool // a client that has connected sends a message
	retries  bool // a client that fails to connect tries again
	pings    bool // a PINGRESP finishes the step
	cleansUp bool // a client connects only to remove its session and its retained message

	began time.Duration
}

const retryDelay = 100 * time.Millisecond

// phaseProgress is a worker's progress in the current phase.
type phaseProgress struct {
	phase       *phase
	lastFinish  time.Duration
	retries     []retry // sorted by time, with each client at most once
	lastFailure error
}

type retry struct {
	client *client
	at     time.Duration
}

func (w *worker) beginPhase(r *phase) {
	w.phaseProgress = phaseProgress{phase: r}
	w.counts.begun, w.counts.finished = 0, 0
}

func (w *worker) advancePhase() time.Duration {
	r, workers := w.phase, len(w.run.workers)
	if r == nil {
		return never
	}
	for range maxWorkAtOnce {
		if w.counts.begun == len(w.clients) || w.err != nil {
			return never
		}
		due := w.readClock()
		switch {
		case r.rate > 0:
			turn := w.counts.begun*workers + w.index
			if due = r.began + time.Duration(float64(turn)/r.rate*float64(time.Second)); due > w.now {
				return due
			}
			if !w.run.Shape.HasTraffic() {
				record(w.lateness, w.now-due, 1)
			}
		case r.limit > 0 && w.counts.begun-w.counts.finished >= max(r.limit/workers, 1):
			return never
		}
		c := w.clients[w.counts.begun]
		w.counts.begun++
		c.phase, c.due = r, due
		r.step(c)
	}
	return atOnce
}

func (c *client) finishStep() {
	if w := c.worker; c.phase == w.phase && c.phase != nil {
		w.counts.finished++
		w.lastFinish = w.now
	}
	c.phase = nil
}

func (w *worker) retryLater(c *client, cause error) {
	if c.phase == w.phase {
		w.retries, w.lastFailure = append(w.retries, retry{c, w.now + retryDelay}), cause
	}
}

func (w *worker) retry() time.Duration {
	for range maxWorkAtOnce {
		if len(w.retries) == 0 {
			return never
		}
		first := w.retries[0]
		if first.at > w.now {
			return first.at
		}
		w.retries = w.retries[1:]
		first.client.dial()
	}
	return atOnce
}
