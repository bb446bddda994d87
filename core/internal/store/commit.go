package store

import (
	"runtime"
	"time"
)

// Start starts the committer, the goroutine that commits the journal.
func (s *Store) Start() {
	s.stopped = make(chan struct{})
	s.startReclaimer()
	s.startTrimmer()
	go s.commitLoop()
}

const (
	// spaceCheckBytes is how many bytes may be written between two checks of the free space.
	spaceCheckBytes = 8 << 20
	// maxFrame is the size from which the rest of a journal batch goes into another frame of the commit log.
	maxFrame = 2 * congestionLimit
)

func (s *Store) commitLoop() {
	defer close(s.stopped)
	b := s.newBatch(s.log)
	defer b.writes.Close()
	defer s.reclaimer.stop()
	var taken journalBatch
	linger := lingerer{duration: s.opts.Linger}
	for began := time.Now(); ; {
		busy := b.hasCleanup() || b.checkpoint.running()
		if busy {
			runtime.Gosched() // work that nobody waits for must not keep an event loop from its processor
		} else {
			linger.afterCommit(&s.journal, time.Since(began))
		}
		if !s.take(&taken, !busy) {
			break
		}
		began = time.Now()
		if !s.survives(s.commitBatch(b, &taken, began)) {
			return
		}
		s.markDurable(taken.lsn, taken.records)
		s.ballast.add(taken.weight)
		if !s.survives(b.advanceCheckpoint()) {
			return
		}
	}
	s.trimmer.stop()
	s.survives(b.checkpointAll())
}

// survives fails the store if err is not nil, and reports whether the store has not failed.
func (s *Store) survives(err error) bool {
	if err != nil {
		s.Fail(err)
	}
	select {
	case <-s.failed:
		return false
	default:
		return true
	}
}

// commitBatch applies a batch of the journal, and returns once it is on disk.
func (s *Store) commitBatch(b *batch, taken *journalBatch, began time.Time) error {
	written := 0
	for next := 0; ; {
		next = b.applyFrame(taken, next)
		n, err := b.commit()
		if err != nil {
			return err
		}
		written += n
		if next == len(taken.records) {
			break
		}
	}
	if written > 0 {
		s.commits.Observe(time.Since(began), 1)
	}
	return nil
}

// applyFrame applies the records from the index next on until the frame is full, and returns the index at which to go
// on. It never separates the records of one Append.
func (b *batch) applyFrame(taken *journalBatch, next int) int {
	b.store.stateMu.Lock()
	defer b.store.stateMu.Unlock()
	for next < len(taken.records) && (b.frame.Len() < maxFrame || taken.continuesAppend(next)) {
		taken.records[next].apply(b)
		next++
	}
	return next
}

// afterCommit does the bookkeeping that follows each commit of n bytes.
func (b *batch) afterCommit(n int) {
	s := b.store
	s.exportState()
	b.unchecked += n
	if b.unchecked > spaceCheckBytes {
		b.unchecked = 0
		s.checkSpace()
	}
	s.reclaimer.request(b.ranges)
	if b.removed {
		s.reclaimer.removed.Store(true)
	}
	b.ranges, b.removed = b.ranges[:0], false
	s.trimmer.noteDropped(b.droppedPayloads)
	clear(b.droppedPayloads)
	clear(b.removedAdopted)
}
