package broker

import (
	"sync"

	"github.com/weirmq/weir/core/internal/fifo"
	"github.com/weirmq/weir/core/internal/store"
)

const readers = 4

// loader reads the disk on behalf of the event loops. Its queue is bounded by its callers: a
// session, a group or a connecting client has at most one read under way.
type loader struct {
	store *store.Store
	wg    sync.WaitGroup

	mu      sync.Mutex
	work    sync.Cond
	jobs    fifo.Queue[*job]
	pool    fifo.Pool[*job]
	stopped bool
}

type job struct {
	loader *loader
	run    func() error
}

func startLoader(st *store.Store) *loader {
	l := &loader{store: st}
	l.work.L = &l.mu
	for range readers {
		l.wg.Go(func() {
			for j := l.next(); j != nil; j = l.next() {
				if err := j.run(); err != nil {
					st.Fail(err)
				}
			}
		})
	}
	return l
}

// after runs a read once lsn is durable. An error from it fails the store.
func (l *loader) after(lsn store.LSN, run func() error) { l.store.Notify(lsn, &job{l, run}) }

func (j *job) Wake() {
	l := j.loader
	l.mu.Lock()
	defer l.mu.Unlock()
	l.jobs.Push(&l.pool, j)
	l.work.Signal()
}

func (l *loader) next() *job {
	l.mu.Lock()
	defer l.mu.Unlock()
	for l.jobs.Len() == 0 && !l.stopped {
		l.work.Wait()
	}
	if l.stopped {
		return nil
	}
	return l.jobs.Pop()
}

func (l *loader) stop() {
	l.mu.Lock()
	l.stopped = true
	l.work.Broadcast()
	l.mu.Unlock()
	l.wg.Wait()
}
