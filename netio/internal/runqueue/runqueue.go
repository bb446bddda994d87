// Package runqueue holds the work that other goroutines hand to an event loop.
package runqueue

import (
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

	spare []Task // the loop's own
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
func (q *Queue) Drain() {
	q.mu.Lock()
	for round := 0; round < 2 && len(q.tasks) > 0; round++ {
		q.runLocked()
	}
	q.awake = false
	if len(q.tasks) > 0 {
		q.rouse()
	}
	q.mu.Unlock()
}

// Stop runs what is queued and refuses the rest. Signal is not called after it.
func (q *Queue) Stop() {
	q.mu.Lock()
	q.stopped = true
	q.runLocked()
	q.mu.Unlock()
}

func (q *Queue) runLocked() {
	batch := q.tasks
	q.tasks = q.spare
	q.mu.Unlock()
	for i, t := range batch {
		batch[i] = nil
		t.entry().queued.Store(false)
		t.Run()
	}
	q.mu.Lock()
	q.spare = batch[:0]
}
