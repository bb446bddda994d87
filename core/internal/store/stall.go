package store

import "sync/atomic"

// stallChecks is the number of calls of Maintain after which an unfinished commit counts as stalled.
const stallChecks = 10

// commitWatch detects a disk that has stopped responding.
type commitWatch struct {
	stalled atomic.Bool
	// syncs is incremented before and after each Replica.Sync, so it is odd during a sync.
	syncs atomic.Uint64
	// Only the caller of Maintain uses these fields.
	progress uint64
	checks   int
}

// Stalled reports whether one commit has been waiting for the disk for ten seconds or more.
func (s *Store) Stalled() bool { return s.watch.stalled.Load() }

func (s *Store) watchCommits() {
	w, durable := &s.watch, s.Durable()
	progress, waiting := uint64(durable), durable < s.Last()
	if s.opts.Node != "" { // in a cluster, commits also wait for other nodes, so watch the syncs
		progress = w.syncs.Load()
		waiting = progress%2 == 1
	}
	w.checks++
	if progress != w.progress || !waiting {
		w.progress, w.checks = progress, 0
	}
	stalled := w.checks >= stallChecks
	switch was := w.stalled.Swap(stalled); {
	case stalled && !was:
		s.opts.Logger.Error("the disk is not answering: what must be stored is waiting", "dir", s.opts.Dir)
	case was && !stalled:
		s.opts.Logger.Info("the disk is answering again", "dir", s.opts.Dir)
	}
}
