package broker

import "github.com/weirmq/weir/core/internal/store"

// What most connections and clients never need stands apart, and is made on first use. A million
// of them fit in a GiB only so.

// connAside belongs to its connection's loop.
type connAside struct {
	credentials *credentials
	aliases     map[uint16][]byte
	aliasBytes  int
	holding     *holding
	// successors wait to take over the client id, and are woken once the last packet is written.
	successors       []store.Waiter
	retryAt, leaveBy store.Time
}

// aside returns a copy, for reading.
func (c *conn) aside() connAside {
	if c.rest == nil {
		return connAside{retryAt: store.Never, leaveBy: store.Never}
	}
	return *c.rest
}

func (c *conn) needAside() *connAside {
	if c.rest == nil {
		c.rest = new(c.aside())
	}
	return c.rest
}

// clientAside has the guards of the client that it belongs to.
type clientAside struct {
	// The client's mutex guards these.
	starved  []*member // whose groups found the session busy, and wait to hear otherwise
	receipts *receipts

	// The shard guards these.
	holds      []*group
	holdsAfar  []store.QueueID
	willCheck  *willCheck
	successors []store.Waiter
}

// needAside takes no lock.
func (cl *client) needAside() *clientAside {
	if cl.aside.Load() == nil {
		cl.aside.CompareAndSwap(nil, new(clientAside))
	}
	return cl.aside.Load()
}

// takeStarved needs the client's mutex.
func (cl *client) takeStarved() (starved []*member) {
	if a := cl.aside.Load(); a != nil {
		starved, a.starved = a.starved, nil
	}
	return starved
}

func (cl *client) receipts() *receipts {
	if a := cl.aside.Load(); a != nil {
		return a.receipts
	}
	return nil
}

func (cl *client) dropReceipts() {
	if a := cl.aside.Load(); a != nil {
		a.receipts = nil
	}
}

func (cl *client) willCheck() *willCheck {
	if a := cl.aside.Load(); a != nil {
		return a.willCheck
	}
	return nil
}

func (cl *client) dropWillCheck() {
	if a := cl.aside.Load(); a != nil {
		a.willCheck = nil
	}
}

// precede has w woken when the client's connection has ended. It needs the shard's lock.
func (cl *client) precede(w store.Waiter) {
	a := cl.needAside()
	a.successors = append(a.successors, w)
}
