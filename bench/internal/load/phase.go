package load

import "time"

// round is something that every client does once, such as connecting.
type round struct {
	name string
	// step begins a client's turn, which lasts until finishTurn.
	step func(*client)
	// rate, if not 0, is turns a second. Otherwise limit, if not 0, is how many may be under way.
	rate  float64
	limit int
	// patience is how long to wait while no turn ends.
	patience time.Duration

	greets  bool // a client that has connected sends a message
	retries bool // a client that fails to connect tries again
	pings   bool // a PINGRESP ends the turn
	forgets bool // a client connects only to remove its session

	began time.Duration
}

const retryDelay = 100 * time.Millisecond

// turns is a worker's part in the current round.
type turns struct {
	round       *round
	lastFinish  time.Duration
	retries     []retry // in order of time, each client at most once
	lastFailure error
}

type retry struct {
	client *client
	at     time.Duration
}

func (w *worker) beginRound(r *round) {
	w.turns = turns{round: r}
	w.counts.begun, w.counts.finished = 0, 0
}

func (w *worker) advanceRound() time.Duration {
	r, workers := w.round, len(w.run.workers)
	if r == nil {
		return never
	}
	for range stepsPerTurn {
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
		c.round, c.due = r, due
		r.step(c)
	}
	return atOnce
}

func (c *client) finishTurn() {
	if w := c.worker; c.round == w.round && c.round != nil {
		w.counts.finished++
		w.lastFinish = w.now
	}
	c.round = nil
}

func (w *worker) retryLater(c *client, cause error) {
	if c.round == w.round {
		w.retries, w.lastFailure = append(w.retries, retry{c, w.now + retryDelay}), cause
	}
}

func (w *worker) retry() time.Duration {
	for range stepsPerTurn {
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
