package broker

import (
	"github.com/weirmq/weir/core/internal/store"
)

// connExtra holds the fields that few connections need. It is allocated at the first use, which keeps conn small enough
// for a million connections to fit in a GiB. Only the connection's event loop uses it.
type connExtra struct {
	bridge      bool // the client is another broker's bridge; see connect_bridge.go
	credentials *credentials
	aliases     map[uint16][]byte // the topics of the client's topic aliases
	aliasBytes  int               // the total length of those topics
	watch       *slowClientWatch
	// closeWaiters wait for this connection to end, to take over its client id or to complete a kick. They are woken
	// after the connection has tried to write its last packets.
	closeWaiters []store.Waiter
	// retryAt is when unacknowledged deliveries are next resent. evictBy is when an evicted connection stops waiting
	// for hooks. Each is store.Never if it is not set.
	retryAt, evictBy store.Time
}

// readExtra returns a copy of the extra fields, or their defaults if they are not allocated.
func (c *conn) readExtra() connExtra {
	if c.extra == nil {
		return connExtra{retryAt: store.Never, evictBy: store.Never}
	}
	return *c.extra
}

// ensureExtra returns the extra fields for writing, and allocates them at the first use.
func (c *conn) ensureExtra() *connExtra {
	if c.extra == nil {
		c.extra = new(c.readExtra())
	}
	return c.extra
}
