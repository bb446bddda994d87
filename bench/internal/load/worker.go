package load

import (
	"math"
	"sync"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/weirmq/weir/bench/internal/transport"
)

const (
	// maxWorkAtOnce limits each kind of work that a worker does before it polls its sockets again.
	maxWorkAtOnce = 64
	sweepInterval = 100 * time.Millisecond

	// Times count from the start of the run. A worker's tasks return when they next have work,
	// which may be one of these two values.
	atOnce time.Duration = 0
	never  time.Duration = math.MaxInt64
)

// worker is one goroutine with its share of the clients. mu guards the fields after it, and the
// clients. The worker releases mu only while it waits.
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
	out      []byte // output for the client that is being served; otherwise empty
	heads    transport.Buffers

	phaseProgress
	// began is when the load started. Messages that are due between from and until are measured.
	began, from, until time.Duration
	nextPublisher      int  // the publisher that sends next at a steady rate
	sendingStopped     bool // no more messages are sent, even if they are scheduled

	swept             time.Duration
	nextSwept         int
	shortestKeepAlive time.Duration

	// These fields combine the bookkeeping for a series of similar messages within one read.
	unreported   *stream
	unreportedTo *publisher
	sampleDue    uint64
	samples      int64

	counts                            Counts
	busy                              time.Duration
	latency, lateness, connackLatency *hdrhistogram.Histogram
	smallestQuota                     int
	dropped                           error // why the first connection was lost
	err                               error // why the run cannot continue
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
		next := min(w.pace(), w.advancePhase(), w.retry(), w.sweep(), w.sendQueued())
		slept := w.loop.Wait(w.run.epoch.Add(next))
		w.busy += w.readClock() - start - slept
	}
}

// pace schedules and sends the batches that have become due at a steady rate. Like the worker's
// other tasks, it returns the time when it next has work.
func (w *worker) pace() time.Duration {
	if w.counts.pacing == 0 {
		return never
	}
	for range maxWorkAtOnce {
		p := w.publishers[w.nextPublisher]
		due := p.dueAt(p.scheduled)
		if due >= w.until || w.sendingStopped {
			w.counts.pacing = 0
			return never
		}
		if due > w.readClock() {
			return due
		}
		if w.measures(due) {
			record(w.lateness, w.now-due, 1)
		}
		p.scheduled += int64(w.run.Batch)
		w.counts.scheduled += int64(w.run.Batch)
		p.sendScheduled()
		w.nextPublisher = (w.nextPublisher + 1) % len(w.publishers)
	}
	return atOnce
}

func (w *worker) sendQueued() time.Duration {
	for range maxWorkAtOnce {
		p := w.queue.pop()
		if p == nil {
			return never
		}
		p.sendScheduled()
	}
	return atOnce
}

// sweep pings the clients that have been silent for most of their keep alive. In a storm it also
// fails the connection attempts that have timed out. It checks every client eight times within the
// shortest keep alive or timeout.
func (w *worker) sweep() time.Duration {
	since := w.now - w.swept
	if since < sweepInterval {
		return w.swept + sweepInterval
	}
	period, retries := w.shortestKeepAlive, w.phase != nil && w.phase.retries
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
