package store

import (
	"errors"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// The store refuses new messages while the disk still has room for its other writes. If another program fills the
// disk faster than that, the store releases its reserve, and at worst waits for space; see retryFS.

const (
	reserveName = "RESERVE"
	// maxReserve is enough for a new log, a flush and a small compaction.
	maxReserve = 4 * memTableSize
	// shortageChecks is for how many calls of Maintain the disk counts as full after a write has lacked space. The
	// free space alone does not show an exhausted quota or a lack of inodes.
	shortageChecks = 2
)

type space struct {
	full     atomic.Bool
	shortage atomic.Int32 // counts down from shortageChecks
	mu       sync.Mutex   // serializes the changes of full
	reserve  reserve
}

// DiskFull reports whether the disk is too full to accept more messages.
func (s *Store) DiskFull() bool { return s.space.full.Load() }

func (s *Store) maintainSpace() {
	if n := s.space.shortage.Load(); n > 0 {
		s.space.shortage.CompareAndSwap(n, n-1)
	}
	s.checkSpace()
	if s.DiskFull() {
		s.reclaimer.requestEverything()
	} else if s.space.reserve.wanted() {
		s.reclaimer.requestReserve()
	}
}

// NoteNoSpace records that a write to the store's disk has failed for lack of space, and releases the reserve.
func (s *Store) NoteNoSpace() {
	s.space.shortage.Store(shortageChecks + 1) // one more, since Maintain may be called at once
	s.checkSpace()
	_ = s.space.reserve.release() // the file is deleted even if Close fails
}

func (s *Store) checkSpace() {
	usage, err := s.opts.FS.GetDiskUsage(s.opts.Dir)
	s.space.mu.Lock()
	defer s.space.mu.Unlock()
	full := err == nil && usage.AvailBytes < uint64(s.opts.MinFree) || s.space.shortage.Load() > 0
	switch was := s.space.full.Swap(full); {
	case full && !was:
		s.backups.interrupt(errFilledUp)
		s.opts.Logger.Error("the disk is nearly full: refusing messages that must be stored", "dir", s.opts.Dir, "free_bytes", usage.AvailBytes)
	case was && !full:
		s.opts.Logger.Info("the disk has room again", "dir", s.opts.Dir)
	}
}

// reserve is a preallocated file that keeps part of Options.MinFree from other programs. If they fill the disk, the
// store releases it, so that clients can still connect and drain their backlogs. The file is unlinked, so it
// disappears with the process.
type reserve struct {
	size atomic.Int64 // 0 if the file system cannot preallocate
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

// takeReserve tries to allocate the reserve; the store also works without it. Calls must not overlap.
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
	if !isNoSpace(err) && !isNoDescriptor(err) && !errors.Is(err, syscall.EINTR) {
		// Maintain tries again after those three errors. Any other error turns the reserve off.
		r.size.Store(0)
		s.opts.Logger.Debug("no disk space is kept in reserve", "cause", err)
	}
}
