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

// Entry prevents a task from being queued twice, so the queue is never longer than the number of tasks.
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
	// Signal wakes the loop, which must then call Drain. Signal must not block.
	Signal func()

	mu      sync.Mutex
	tasks   []Task
	awake   bool // the loop will call Drain without a further Signal
	stopped bool

	// Only the loop uses these fields. The tasks in batch[next:] run before the tasks in tasks.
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
	if len(q.tasks) == cap(q.tasks) { // double it: append grows a long slice by only a quarter
		q.tasks = append(make([]Task, 0, 2*len(q.tasks)+64), q.tasks...)
	}
	q.tasks = append(q.tasks, t)
	q.signalOnce()
	return true
}

func (q *Queue) signalOnce() {
	if !q.awake {
		q.awake = true
		q.Signal()
	}
}

// ExpectDrain tells the queue that the loop will soon call Drain. Until then, Push does not call Signal.
func (q *Queue) ExpectDrain() {
	q.mu.Lock()
	q.awake = true
	q.mu.Unlock()
}

// Drain runs the queued tasks, and then the tasks that were queued while those ran. Tasks that are
// queued later still wait for the next signal, so that tasks cannot keep the loop from reading input.
func (q *Queue) Drain() { q.drain(math.MaxInt) }

// DrainAfter is like Drain, for a loop that has just handled the given number of events. It runs
// more tasks than that many events usually cause, but stops partway through a long queue, such as
// the writes of one message to a thousand clients. The loop then reads its input again, and any new
// output is combined with the writes that are still queued.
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
		q.signalOnce()
	}
	q.mu.Unlock()
}

// Stop runs the queued tasks and refuses new ones. Signal is not called after Stop.
func (q *Queue) Stop() {
	q.mu.Lock()
	q.stopped = true
	q.mu.Unlock()
	q.drain(math.MaxInt)
}

// maxSpare is the capacity of the longest slice of tasks that is kept for reuse.
const maxSpare = 1 << 15

func (q *Queue) take() {
	if cap(q.batch) > maxSpare {
		q.batch = nil
	}
	q.batch, q.tasks, q.next = q.tasks, q.batch[:0], 0
}

// run runs tasks of the batch, no more than most, and returns most minus the number that it ran. A
// task may call Stop.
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
