package store

import (
	"errors"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// The store refuses new messages while there is still room for all else. If something else fills
// the disk faster than that, it spends its reserve, and at worst waits; see disk.

const (
	reserveName = "RESERVE"
	// maxReserve has room for a new log, a flush and a small compaction.
	maxReserve = 4 * memTableSize
	// shortageChecks is for how many calls of Maintain a write that found no room counts. A quota, or
	// a lack of inodes, does not show in the free space.
	shortageChecks = 2
)

type space struct {
	full     atomic.Bool
	shortage atomic.Int32 // counts down from shortageChecks
	verdict  sync.Mutex   // orders the changes of full
	reserve  reserve
}

// DiskFull reports whether the disk is too full to take on more messages.
func (s *Store) DiskFull() bool { return s.space.full.Load() }

func (s *Store) maintainSpace() {
	if n := s.space.shortage.Load(); n > 0 {
		s.space.shortage.CompareAndSwap(n, n-1)
	}
	if s.checkSpace(); s.DiskFull() {
		s.reclaimer.requestEverything()
	} else if s.space.reserve.wanted() {
		s.reclaimer.requestReserve()
	}
}

// NoteNoSpace notes that a write to the store's disk has found no room.
func (s *Store) NoteNoSpace() {
	s.space.shortage.Store(shortageChecks + 1) // the next call may come at once
	s.checkSpace()
	_ = s.space.reserve.release() // the file is gone whatever it reports
}

func (s *Store) checkSpace() {
	usage, err := s.opts.FS.GetDiskUsage(s.opts.Dir)
	s.space.verdict.Lock()
	defer s.space.verdict.Unlock()
	full := err == nil && usage.AvailBytes < uint64(s.opts.MinFree) || s.space.shortage.Load() > 0
	switch was := s.space.full.Swap(full); {
	case full && !was:
		s.backups.interrupt(errFilledUp)
		s.opts.Logger.Error("the disk is nearly full: refusing messages that must be stored", "dir", s.opts.Dir, "free_bytes", usage.AvailBytes)
	case was && !full:
		s.opts.Logger.Info("the disk has room again", "dir", s.opts.Dir)
	}
}

// reserve is part of Options.MinFree, kept from other programs so that clients can connect and drain
// their backlogs on a disk that those have filled. Its file has no name, so it ends with the process.
type reserve struct {
	size atomic.Int64 // 0 where the file system cannot allocate ahead
	held atomic.Pointer[vfs.File]
}

func (r *reserve) wanted() bool { return r.size.Load() > 0 && r.held.Load() == nil }

func (r *reserve) bytes() uint64 {
	if r.held.Load() == nil {
		return 0
	}
	return uint64(r.size.Load())
}

func (r *reserve) release() error {
	if file := r.held.Swap(nil); file != nil {
		return (*file).Close()
	}
	return nil
}

// takeReserve has one caller at a time. The store works without a reserve.
func (s *Store) takeReserve() {
	r, fs := &s.space.reserve, s.opts.FS
	if s.DiskFull() || !r.wanted() {
		return
	}
	name := fs.PathJoin(s.opts.Dir, reserveName)
	file, err := fs.Create(name, vfs.WriteCategoryUnspecified)
	if err == nil {
		if err = errors.Join(fs.Remove(name), file.Preallocate(0, r.size.Load())); err == nil {
			r.held.Store(&file)
			return
		}
		err = errors.Join(err, file.Close())
	}
	if !noRoom(err) && !noDescriptor(err) && !errors.Is(err, syscall.EINTR) { // after those, Maintain tries again
		r.size.Store(0)
		s.opts.Logger.Debug("no disk space is kept in reserve", "cause", err)
	}
}
