package store

import (
	"container/list"
	"runtime"
	"sync"

	"github.com/weirmq/weir/internal/cores"
)

// readPoolSize is the number of goroutines in a ReadPool.
const readPoolSize = 4

// ReadClass says how much work the owner of a read is asking for. Each class has its own queue in a ReadPool.
type ReadClass uint8

const (
	// ReadDone is not a class. A step returns it when its read is complete.
	ReadDone ReadClass = iota
	// The short classes are for a few keys.
	pointRead
	shortRead
	// These classes are for reads that find messages to deliver.
	mediumRead
	longRead
	hugeRead
	// These classes are for reads that pass over most of their keys.
	mediumScan
	longScan
	hugeScan
	// BackgroundRead is for work that no client waits for.
	BackgroundRead
	readClasses
)

// ClassOfRead returns the class for an owner that has about the given number of keys to read, in all its reads together.
func ClassOfRead(keys int64) ReadClass {
	class := pointRead
	for _, most := range [...]int64{4, 64, 1 << 10, 32 << 10} {
		if keys > most {
			class++
		}
	}
	return class
}

// ClassOfScan is ClassOfRead for an owner that has no use for most of the keys.
func ClassOfScan(keys int64) ReadClass {
	class := ClassOfRead(keys)
	if class >= mediumRead {
		class += mediumScan - mediumRead
	}
	return class
}

// ReadPool reads the disk on behalf of the event loops, which must not block.
//
// A read is a series of steps, each of about a millisecond at most. The classes take turns, a step at a time, and so do the
// reads within a class. A read therefore waits for the reads of its own size, but for only a few steps of all others. At
// least one goroutine is left to the short classes, and scans get at most half of the cores.
//
// The callers bound the queues: a session, a group or a connecting client has only one or two reads under way.
type ReadPool struct {
	store *Store
	wg    sync.WaitGroup
	// maxLong limits the running steps that are not of a short class, and maxScans the scans and background work among them.
	maxLong, maxScans int

	mu          sync.Mutex
	work        sync.Cond
	queues      [readClasses]list.List
	turn        ReadClass // the class whose step was started last
	long, scans int       // the running steps that count against maxLong and maxScans
	stopped     bool
}

// Read is a read that a ReadPool has been given.
type Read struct {
	pool *ReadPool
	step func() (ReadClass, error)

	// The pool's mutex guards these fields.
	class     ReadClass
	queued    *list.Element // nil unless the read is in its class's queue
	cancelled bool
}

// StartReadPool starts the pool's goroutines. Stop the pool before the store is closed.
func (s *Store) StartReadPool() *ReadPool { return s.startReadPool(readPoolSize, cores.Count()) }

func (s *Store) startReadPool(readers, coreCount int) *ReadPool {
	p := &ReadPool{store: s, maxLong: min(coreCount, readPoolSize-1), maxScans: max(coreCount/2, 1)}
	p.work.L = &p.mu
	for range readers {
		p.wg.Go(p.runSteps)
	}
	return p
}

// Start queues a read once lsn is durable. The pool calls step until that returns ReadDone, and otherwise queues the read
// again in the class that step has returned. An error from step fails the store.
func (p *ReadPool) Start(lsn LSN, class ReadClass, step func() (ReadClass, error)) *Read {
	r := &Read{pool: p, step: step, class: class}
	p.store.Notify(lsn, r)
	return r
}

// After is Start for the lookup of a single key.
func (p *ReadPool) After(lsn LSN, read func() error) {
	p.Start(lsn, pointRead, func() (ReadClass, error) { return ReadDone, read() })
}

// Wake implements Waiter. It queues the read.
func (r *Read) Wake() {
	p := r.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	p.push(r)
	if p.mayRun(r.class) {
		p.work.Signal()
	}
}

// Cancel starts no further step of the read. It does not wait for a step that is running. r may be nil.
func (r *Read) Cancel() {
	if r == nil {
		return
	}
	r.pool.mu.Lock()
	defer r.pool.mu.Unlock()
	r.cancelled = true
	if r.queued != nil {
		r.pool.remove(r)
	}
}

func (p *ReadPool) runSteps() {
	for r := p.next(nil, ReadDone); r != nil; {
		class, err := r.step()
		if err != nil {
			p.store.Fail(err)
			class = ReadDone
		}
		// An event loop or the committer may be waiting for this processor, or for this core.
		if r.class >= mediumRead {
			runtime.Gosched()
		}
		if r.class >= mediumScan {
			cores.Yield()
		}
		r = p.next(r, class)
	}
}

// next ends the step of last, which may be nil, and queues last again unless class is ReadDone. It then waits for a read
// whose step may run. It returns nil once the pool is stopped.
func (p *ReadPool) next(last *Read, class ReadClass) *Read {
	p.mu.Lock()
	defer p.mu.Unlock()
	if last != nil {
		p.countRunning(last.class, -1)
		if class != ReadDone {
			last.class = class
			p.push(last)
		}
	}
	for ; !p.stopped; p.work.Wait() {
		if r := p.peek(); r != nil {
			p.remove(r)
			p.countRunning(r.class, +1)
			p.turn = r.class
			if p.peek() != nil {
				p.work.Signal()
			}
			return r
		}
	}
	return nil
}

// peek returns the first read of the next class that may run, or nil.
func (p *ReadPool) peek() *Read {
	for i := range readClasses {
		if class := (p.turn + 1 + i) % readClasses; p.queues[class].Len() > 0 && p.mayRun(class) {
			r, _ := p.queues[class].Front().Value.(*Read)
			return r
		}
	}
	return nil
}

func (p *ReadPool) mayRun(class ReadClass) bool {
	return class < mediumRead || p.long < p.maxLong && (class < mediumScan || p.scans < p.maxScans)
}

func (p *ReadPool) countRunning(class ReadClass, change int) {
	if class >= mediumRead {
		p.long += change
	}
	if class >= mediumScan {
		p.scans += change
	}
}

func (p *ReadPool) push(r *Read) {
	if !r.cancelled {
		r.queued = p.queues[r.class].PushBack(r)
	}
}

func (p *ReadPool) remove(r *Read) {
	p.queues[r.class].Remove(r.queued)
	r.queued = nil
}

// Stop waits for the steps that are running, unless the store has failed: a step may then never return. Queued reads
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
