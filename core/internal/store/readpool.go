package store

import (
	"sync"

	"github.com/weirmq/weir/core/internal/fifo"
)

// readPoolSize is the number of goroutines in a ReadPool.
const readPoolSize = 4

// ReadPool reads the disk on behalf of the event loops, which must not block. Its callers bound its queue:
// a session, a group or a connecting client has at most one read under way.
type ReadPool struct {
	store *Store
	wg    sync.WaitGroup

	mu      sync.Mutex
	work    sync.Cond
	jobs    fifo.Queue[*readJob]
	pool    fifo.Pool[*readJob]
	stopped bool
}

type readJob struct {
	pool *ReadPool
	run  func() error
}

// StartReadPool starts the pool's goroutines. Stop the pool before the store is closed.
func (s *Store) StartReadPool() *ReadPool {
	p := &ReadPool{store: s}
	p.work.L = &p.mu
	for range readPoolSize {
		p.wg.Go(func() {
			for j := p.next(); j != nil; j = p.next() {
				if err := j.run(); err != nil {
					s.Fail(err)
				}
			}
		})
	}
	return p
}

// After runs a read once lsn is durable. An error from the read fails the store.
func (p *ReadPool) After(lsn LSN, read func() error) { p.store.Notify(lsn, &readJob{p, read}) }

// Wake implements Waiter. It queues the job.
func (j *readJob) Wake() {
	p := j.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	p.jobs.Push(&p.pool, j)
	p.work.Signal()
}

// next waits for a job. It returns nil once the pool is stopped.
func (p *ReadPool) next() *readJob {
	p.mu.Lock()
	defer p.mu.Unlock()
	for p.jobs.Len() == 0 && !p.stopped {
		p.work.Wait()
	}
	if p.stopped {
		return nil
	}
	return p.jobs.Pop()
}

// Stop waits for the reads that are running, unless the store has failed: a read may then never return. Queued reads
// are dropped.
func (p *ReadPool) Stop() {
	p.mu.Lock()
	p.stopped = true
	p.work.Broadcast()
	p.mu.Unlock()
	_ = p.store.guard(func() error { // Close returns the failure
		p.wg.Wait()
		return nil
	})
}
