package broker

import "github.com/weirmq/weir/core/internal/store"

// commitState tracks the journal batches that a connection depends on. It is allocated at the first use, so a
// connection that never touches the journal has none.
type commitState struct {
	// lsn covers every record that was appended for the connection. awaited, unless it is 0, must be durable before
	// more input is handled. notified is the LSN at which the journal has been asked to wake the connection.
	lsn, awaited, notified store.LSN
	barrier                orderBarrier // keeps the connection's messages in order
	unacked                heldAcks
	lookup                 topicLookup // see routeAfterLookup

	// The remaining fields are used only in a cluster; see waitsForCluster.

	// relayFull pauses the input until the relay to other nodes has room again.
	relayFull bool
	// caughtUp is set once the connection has appended a cluster.Barrier for the SUBSCRIBE and UNSUBSCRIBE packets of
	// the current read. The next read clears it.
	caughtUp bool
	// fenced is set once Node.Fence has been called, before the connection's first PUBLISH.
	fenced bool
	// subscribeLSN covers the last SUBSCRIBE or UNSUBSCRIBE. The next PUBLISH waits for it.
	subscribeLSN store.LSN
}

func (c *conn) ensureCommits() *commitState {
	if c.commits == nil {
		c.commits = new(commitState)
	}
	return c.commits
}

// lsn returns the LSN that covers every record that was appended for the connection.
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

// journaled notes that a record was appended for this connection at lsn, which may be 0 for none. If the journal is
// congested, it applies backpressure: the next packet waits until lsn is durable.
func (c *conn) journaled(lsn store.LSN) {
	if lsn == 0 {
		return
	}
	c.raiseLSN(lsn)
	if c.w.b.store.Congested() {
		c.commits.awaited = lsn
	}
}

// checkDurable reports whether lsn is on disk. If not, it arranges for the connection to be woken, so that the caller
// can check again.
func (c *conn) checkDurable(lsn store.LSN) bool {
	st := c.w.b.store
	if lsn <= st.Durable() {
		return true
	}
	// If a wake-up for an earlier LSN is still to come, no second one is needed: the connection then checks again.
	if commits := c.ensureCommits(); commits.notified <= st.Durable() || lsn < commits.notified {
		commits.notified = lsn
		st.Notify(lsn, c.nc)
		st.YieldToCommitter()
	}
	return false
}

// unacked returns how many of the connection's PUBACKs and PUBRECs wait for a commit and count against Receive Maximum.
func (c *conn) unacked() int {
	if c.commits == nil {
		return len(c.w.earlyAcks)
	}
	return len(c.w.earlyAcks) + c.commits.unacked.count(c.w.b.store.Durable())
}

// heldAcks counts the acknowledgements that wait for a commit, for each batch. Two slots are enough, because at most
// two batches are ever uncommitted: the batch that is being written, and the open batch.
type heldAcks [2]struct {
	lsn store.LSN
	n   int
}

func (h *heldAcks) add(lsn store.LSN, n int) {
	slot := &h[lsn%2]
	if slot.lsn != lsn {
		slot.lsn, slot.n = lsn, 0
	}
	slot.n += n
}

func (h *heldAcks) count(durable store.LSN) (n int) {
	for _, slot := range h {
		if slot.lsn > durable {
			n += slot.n
		}
	}
	return n
}
