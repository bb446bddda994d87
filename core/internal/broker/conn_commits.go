package broker

import "github.com/weirmq/weir/core/internal/store"

// commitState is a connection's dealings with the journal. One that has had none has no ledger.
type commitState struct {
	// lsn covers what the connection has put in the journal. Input waits for awaited; the
	// journal will wake the connection at notified.
	lsn, awaited, notified store.LSN
	barrier                orderBarrier
	unacked                heldAcks
	// In a cluster: crowded holds input back for other nodes, and current says that this one has caught up since the last read.
	// fenced says that it has published, and resubscribed covers the last change of subscriptions.
	relayFull, caughtUp, fenced bool
	subscribeLSN                store.LSN
}

func (c *conn) ensureCommits() *commitState {
	if c.commits == nil {
		c.commits = new(commitState)
	}
	return c.commits
}

func (c *conn) lsn() store.LSN {
	if c.commits == nil {
		return 0
	}
	return c.commits.lsn
}

func (c *conn) orderBarrier() orderBarrier {
	if c.commits == nil {
		return orderBarrier{}
	}
	return c.commits.barrier
}

// raiseLSN makes the connection's LSN at least lsn.
func (c *conn) raiseLSN(lsn store.LSN) {
	if lsn > c.lsn() {
		c.ensureCommits().lsn = lsn
	}
}

// journaled notes a change made for this connection, and holds its input back if the disk is behind.
func (c *conn) journaled(lsn store.LSN) {
	if lsn == 0 {
		return
	}
	c.raiseLSN(lsn)
	if c.w.b.store.Congested() {
		c.commits.awaited = lsn
	}
}

// checkDurable reports whether lsn is on disk. If not, the connection is woken when it is.
func (c *conn) checkDurable(lsn store.LSN) bool {
	st := c.w.b.store
	if lsn <= st.Durable() {
		return true
	}
	// A wake-up for an earlier LSN brings the connection back here.
	if l := c.ensureCommits(); l.notified <= st.Durable() || lsn < l.notified {
		l.notified = lsn
		st.Notify(lsn, c.nc)
	}
	return false
}

// unacked returns how many acknowledgements wait for the disk.
func (c *conn) unacked() int {
	if c.commits == nil {
		return 0
	}
	return c.commits.unacked.count(c.w.b.store.Durable())
}

// heldAcks counts the acknowledgements that wait for the disk. At most two batches are ever
// pending: the one being committed and the open one.
type heldAcks [2]struct {
	lsn store.LSN
	n   int
}

func (h *heldAcks) add(lsn store.LSN) {
	slot := &h[lsn%2]
	if slot.lsn != lsn {
		slot.lsn, slot.n = lsn, 0
	}
	slot.n++
}

func (h *heldAcks) count(durable store.LSN) (n int) {
	for _, slot := range h {
		if slot.lsn > durable {
			n += slot.n
		}
	}
	return n
}
