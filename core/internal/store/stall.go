package store

import "sync/atomic"

// stallChecks is after how many calls of Maintain an unfinished commit counts as stuck.
const stallChecks = 10

// commitWatch looks out for a disk that has stopped answering.
type commitWatch struct {
	stuck atomic.Bool
	// syncs counts the beginnings and ends of a replica's syncs.
	syncs atomic.Uint64
	// These belong to the caller of Maintain.
	progress uint64
	checks   int
}

// Stalled reports whether one commit has been waiting for the disk for ten seconds or more.
func (s *Store) Stalled() bool { return s.watch.stuck.Load() }

func (s *Store) watchCommits() {
	w, durable := &s.watch, s.Durable()
	progress, waiting := uint64(durable), durable < s.Last()
	if s.opts.Node != "" { // in a cluster, a commit waits for more than this disk
		progress = w.syncs.Load()
		waiting = progress%2 == 1
	}
	if w.checks++; progress != w.progress || !waiting {
		w.progress, w.checks = progress, 0
	}
	stuck := w.checks >= stallChecks
	switch was := w.stuck.Swap(stuck); {
	case stuck && !was:
		s.opts.Logger.Error("the disk is not answering: what must be stored is waiting", "dir", s.opts.Dir)
	case was && !stuck:
		s.opts.Logger.Info("the disk is answering again", "dir", s.opts.Dir)
	}
}
