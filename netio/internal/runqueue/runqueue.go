// Package runqueue holds the work that other goroutines hand to an event loop.
package runqueue

import (
	"math"
	"sync"
	"sync/atomic"
)

// Task is work for a loop. Embed an [Entry] to make one.
type Task interface {
	Run()
	entry() *Entry
}

// Entry keeps a task from being queued twice, which bounds the queue by the number of tasks.
type Entry struct{ queued atomic.Bool }

func (e *Entry) entry() *Entry { return e }

// Func is a task that calls a function.
type Func struct {
	Entry
	Do func()
}

// Run calls Do.
func (f *Func) Run() { f.Do() }

// Queue is the run queue of one loop.
type Queue struct {
	// Signal rouses the loop, which must then call Drain. It must not block.
	Signal func()

	mu      sync.Mutex
	tasks   []Task
	awake   bool // a Drain will come without a further Signal
	stopped bool

	// The loop's own. Those of batch from next on go before tasks.
	batch []Task
	next  int
}

// Push queues t unless it is queued already. It reports false once the queue is stopped.
func (q *Queue) Push(t Task) bool {
	if e := t.entry(); e.queued.Load() || e.queued.Swap(true) {
		return true
	}
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.stopped {
		return false
	}
	if len(q.tasks) == cap(q.tasks) { // append would grow a long one by quarters
		q.tasks = append(make([]Task, 0, 2*len(q.tasks)+64), q.tasks...)
	}
	q.tasks = append(q.tasks, t)
	q.rouse()
	return true
}

func (q *Queue) rouse() {
	if !q.awake {
		q.awake = true
		q.Signal()
	}
}

// Expect promises a Drain, which spares pushes until then the cost of a signal.
func (q *Queue) Expect() {
	q.mu.Lock()
	q.awake = true
	q.mu.Unlock()
}

// Drain runs the queued tasks, then those queued meanwhile. Any beyond that wait for the
// next signal, so that tasks cannot starve the loop's input.
func (q *Queue) Drain() { q.drain(math.MaxInt) }

// DrainAfter is Drain for a loop that has just handled so many events. It runs more tasks than
// those commonly cause, but stops in a long run of them, such as a message to a thousand clients.
// The loop then looks at its input, and what that adds goes out in the writes that are still to come.
func (q *Queue) DrainAfter(events int) { q.drain(64 + 4*events) }

func (q *Queue) drain(most int) {
	most = q.run(most)
	q.mu.Lock()
	for round := 0; round < 2 && most > 0 && len(q.tasks) > 0; round++ {
		q.take()
		q.mu.Unlock()
		most = q.run(most)
		q.mu.Lock()
	}
	q.awake = false
	if !q.stopped && (len(q.tasks) > 0 || q.next < len(q.batch)) {
		q.rouse()
	}
	q.mu.Unlock()
}

// Stop runs what is queued and refuses the rest. Signal is not called after it.
func (q *Queue) Stop() {
	q.mu.Lock()
	q.stopped = true
	q.mu.Unlock()
	q.drain(math.MaxInt)
}

// maxSpare is the longest list that is kept for reuse.
const maxSpare = 1 << 15

func (q *Queue) take() {
	if cap(q.batch) > maxSpare {
		q.batch = nil
	}
	q.batch, q.tasks, q.next = q.tasks, q.batch[:0], 0
}

// run runs up to most tasks of the batch, and returns what is left of most. A task may call Stop.
func (q *Queue) run(most int) int {
	for ; most > 0 && q.next < len(q.batch); most-- {
		t := q.batch[q.next]
		q.batch[q.next] = nil
		q.next++
		t.entry().queued.Store(false)
		t.Run()
	}
	return most
}
