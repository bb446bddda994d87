package cluster

import "slices"

const (
	// maxKeptEntries limits how many entries the log keeps, however small they are, because a node that catches up must
	// apply them one by one.
	maxKeptEntries = 100_000
	// keptBytesWhenFull replaces Config.JournalSize, if that is larger, while a member's disk is full. Otherwise the
	// log could keep the disk full even after the backlogs have been drained.
	keptBytesWhenFull = 1 << 20
)

// syncLoop periodically syncs the store to disk. The entries that were applied before a sync may then be trimmed.
func (n *Node) syncLoop() {
	for n.sleepBeats(n.ctx, 4) {
		if resume := n.progress.resume.Load(); resume != n.progress.synced.Load() {
			if n.replica.Sync() != nil {
				return
			}
			n.progress.synced.Store(resume)
		}
	}
}

// trimLoop periodically fetches the state of the log for Status, and trims the log as far as excessBefore and
// firstNeeded both allow.
func (n *Node) trimLoop() {
	for n.sleepBeats(n.ctx, 4) {
		ctx, cancel := n.withTimeout(n.ctx, 8)
		info, err := n.Transport.Log(ctx)
		if err != nil {
			info = *n.logInfo.Load()
			info.Leader, info.Copies = "", nil
		} else if seq := min(n.excessBefore(info), n.firstNeeded(info)); seq > info.First {
			err = n.Transport.Trim(ctx, seq)
		}
		n.logInfo.Store(&info)
		if err != nil {
			n.Logger.Debug("the journal cannot be looked at or trimmed", "cause", err)
		}
		cancel()
	}
}

// excessBefore returns the first entry to keep so that the log fits its limits on entries and bytes. It returns 0 if
// less than a tenth of the log would be trimmed.
func (n *Node) excessBefore(info LogInfo) uint64 {
	entries := info.Last + 1 - info.First
	kept, maxBytes := float64(min(entries, maxKeptEntries)), n.JournalSize
	if n.DiskFull() {
		maxBytes = min(maxBytes, keptBytesWhenFull)
	}
	if info.Bytes > uint64(maxBytes) {
		kept = min(kept, float64(entries)*float64(maxBytes)/float64(info.Bytes))
	}
	if kept > 0.9*float64(entries) {
		return 0
	}
	return info.Last + 1 - uint64(kept)
}

// firstNeeded returns the first entry that must stay in the log, or 0 if this node should not trim.
//
// Normally only one node trims: the first active member in the roster that is not silent. It keeps every entry that a
// reachable node has not synced yet, and trims only if at least two stores have the trimmed entries on disk (or one
// store, if the cluster has one member).
//
// Once the log is three quarters full, any node trims, without waiting for nodes that are behind, and even if it is
// alone. A full log would not accept any node's joinEntry.
func (n *Node) firstNeeded(info LogInfo) uint64 {
	roster, synced := *n.roster.Load(), []uint64{n.progress.synced.Load()}
	for _, p := range n.peers.list() {
		if p.beatsSinceHeard.Load() < failureBeats {
			synced = append(synced, p.synced.Load())
		}
	}
	slices.Sort(synced)
	first := slices.IndexFunc(roster, func(m rosterEntry) bool {
		return m.active && (m.peer == nil || m.peer.beatsSinceHeard.Load() < failureBeats)
	})
	switch copies := min(max(len(roster), 1), 2); {
	case info.Bytes >= info.Limit/4*3:
		return synced[max(len(synced)-copies, 0)]
	case len(synced) < copies || first < 0 || roster[first].peer != nil:
		return 0
	}
	return synced[0]
}
