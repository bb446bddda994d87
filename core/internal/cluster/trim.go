package cluster

import "slices"

const (
	// maxKept bounds the entries that are kept, however small, since a node has to apply them one by one.
	maxKept = 100_000
	// keptWhenFull takes the place of Keep while a disk is full, or draining the backlogs might not make room.
	keptWhenFull = 1 << 20
)

// syncLoop puts what has been applied on disk, which lets the log be trimmed.
func (n *Node) syncLoop() {
	for n.sleep(n.ctx, 4) {
		if resume := n.progress.resume.Load(); resume != n.progress.synced.Load() {
			if n.replica.Sync() != nil {
				return
			}
			n.progress.synced.Store(resume)
		}
	}
}

// trimLoop looks at the log, and has the first member trim it.
func (n *Node) trimLoop() {
	for n.sleep(n.ctx, 4) {
		ctx, cancel := n.withTimeout(n.ctx, 8)
		info, err := n.Transport.Log(ctx)
		if err != nil {
			info = *n.log.Load()
			info.Leader, info.Copies = "", nil
		} else if seq := min(n.excessBefore(info), n.firstNeeded(info)); seq > info.First {
			err = n.Transport.Trim(ctx, seq)
		}
		n.log.Store(&info)
		if err != nil {
			n.Logger.Debug("the journal cannot be looked at or trimmed", "cause", err)
		}
		cancel()
	}
}

// excessBefore returns the entry before which the log has more than is to be kept. It leaves small excesses alone.
func (n *Node) excessBefore(info LogInfo) uint64 {
	entries := info.Last + 1 - info.First
	kept, keep := float64(min(entries, maxKept)), n.JournalSize
	if n.DiskFull() {
		keep = min(keep, keptWhenFull)
	}
	if info.Bytes > uint64(keep) {
		kept = min(kept, float64(entries)*float64(keep)/float64(info.Bytes))
	}
	if kept > 0.9*float64(entries) {
		return 0
	}
	return info.Last + 1 - uint64(kept)
}

// firstNeeded returns the first entry that is to stay, or 0 if it is not for this node to trim. An entry goes
// only when two stores have it on disk. A node that is behind is waited for, until that would fill the
// log; then any node trims, even one that is alone, since a full log would take no member's join.
func (n *Node) firstNeeded(info LogInfo) uint64 {
	roster, synced := *n.roster.Load(), []uint64{n.progress.synced.Load()}
	for _, p := range n.peers.list() {
		if p.unheard.Load() < failureBeats {
			synced = append(synced, p.synced.Load())
		}
	}
	slices.Sort(synced)
	first := slices.IndexFunc(roster, func(m rosterEntry) bool { return m.active && (m.peer == nil || m.peer.unheard.Load() < failureBeats) })
	switch copies := min(max(len(roster), 1), 2); {
	case info.Bytes >= info.Limit/4*3:
		return synced[max(len(synced)-copies, 0)]
	case len(synced) < copies || first < 0 || roster[first].peer != nil:
		return 0
	}
	return synced[0]
}
