package load

import (
	"math"
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/weirmq/weir/bench/internal/transport"
)

const (
	// stepsPerTurn bounds each kind of work between two looks at the sockets.
	stepsPerTurn  = 64
	sweepInterval = 100 * time.Millisecond

	// Times count from the start of the run. These two are for when a worker wants its next turn.
	atOnce time.Duration = 0
	never  time.Duration = math.MaxInt64
)

// worker is one goroutine with its share of the clients. mu guards all that follows it, and
// the clients; the worker releases it only to wait.
type worker struct {
	run        *run
	index      int
	loop       transport.Loop
	clients    []*client
	publishers []*publisher
	queue      queue

	mu       sync.Mutex
	now      time.Duration
	finished bool
	out      []byte // for the client being served; empty in between
	heads    transport.Buffers

	turns
	// The load began at began, and what is due from from until until is measured.
	began, from, until time.Duration
	nextPublisher      int  // whose turn it is at a steady rate
	muted              bool // no more messages are sent, even if they are owed

	swept             time.Duration
	nextSwept         int
	shortestKeepAlive time.Duration

	// These gather a series of like messages within one read.
	unreported   *stream
	unreportedTo *publisher
	sampleDue    uint64
	samples      int64

	counts                            Counts
	busy                              time.Duration
	latency, lateness, connackLatency *hdrhistogram.Histogram
	smallestQuota                     int
	dropped                           error // why the first connection was lost
	err                               error // why the run cannot go on
}

func newWorker(r *run, index int) *worker {
	return &worker{
		run: r, index: index, from: never, until: never, shortestKeepAlive: never, smallestQuota: packetIDs,
		latency: newHistogram(), lateness: newHistogram(), connackLatency: newHistogram(),
	}
}

func (w *worker) readClock() time.Duration {
	w.now = w.run.elapsed()
	return w.now
}

func (w *worker) measures(due time.Duration) bool { return w.from <= due && due < w.until }

func (w *worker) abort(err error) {
	if w.err == nil {
		w.err = err
	}
}

func (w *worker) serve() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for w.readClock(); !w.finished; {
		start := w.now
		next := min(w.pace(), w.advanceRound(), w.retry(), w.sweep(), w.pump())
		slept := w.loop.Wait(w.run.epoch.Add(next))
		w.busy += w.readClock() - start - slept
	}
}

// pace hands out the turns that have come at a steady rate. Like the worker's other duties, it
// returns when it next has work.
func (w *worker) pace() time.Duration {
	if w.counts.pacing == 0 {
		return never
	}
	for range stepsPerTurn {
		p := w.publishers[w.nextPublisher]
		due := p.dueAt(p.owed)
		if due >= w.until || w.muted {
			w.counts.pacing = 0
			return never
		}
		if due > w.readClock() {
			return due
		}
		if w.measures(due) {
			record(w.lateness, w.now-due, 1)
		}
		p.owed += int64(w.run.Batch)
		w.counts.owed += int64(w.run.Batch)
		p.pump()
		w.nextPublisher = (w.nextPublisher + 1) % len(w.publishers)
	}
	return atOnce
}

func (w *worker) pump() time.Duration {
	for range stepsPerTurn {
		p := w.queue.pop()
		if p == nil {
			return never
		}
		p.pump()
	}
	return atOnce
}

// sweep pings the clients that have been silent for most of their keep alive, and in a storm ends
// the attempts that take too long. It gets round all clients eight times in the shortest such period.
func (w *worker) sweep() time.Duration {
	since := w.now - w.swept
	if since < sweepInterval {
		return w.swept + sweepInterval
	}
	period, retries := w.shortestKeepAlive, w.round != nil && w.round.retries
	if retries {
		period = min(period, w.run.Timeout)
	}
	share := min(8*float64(since)/float64(period), 1)
	for range int(math.Ceil(share * float64(len(w.clients)))) {
		switch c := w.clients[w.nextSwept]; {
		case c.state == online && c.keepAlive > 0 && w.now-c.lastWrite >= c.keepAlive*3/4:
			c.ping()
		case retries && c.conn != nil && c.state != online && w.now-c.lastWrite > w.run.Timeout:
			c.fail(errSilent)
		}
		w.nextSwept = (w.nextSwept + 1) % len(w.clients)
	}
	w.swept = w.now
	return w.swept + sweepInterval
}
