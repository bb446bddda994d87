package broker

import (
	"github.com/weirmq/weir/core/internal/store"
)

// What most connections and clients never need stands apart, and is made on first use. A million
// of them fit in a GiB only so.

// connExtra belongs to its connection's loop.
type connExtra struct {
	credentials *credentials
	aliases     map[uint16][]byte
	aliasBytes  int
	watch       *slowClientWatch
	// closeWaiters wait to take over the client id, and are woken once the last packet is written.
	closeWaiters     []store.Waiter
	retryAt, evictBy store.Time
}

// readExtra returns a copy, for reading.
func (c *conn) readExtra() connExtra {
	if c.extra == nil {
		return connExtra{retryAt: store.Never, evictBy: store.Never}
	}
	return *c.extra
}

func (c *conn) ensureExtra() *connExtra {
	if c.extra == nil {
		c.extra = new(c.readExtra())
	}
	return c.extra
}
