package broker

import (
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/quota"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// A session remembers the packet id of each QoS 2 message until its PUBREL, so a client that never sends one can make its
// session keep 65,535 ids. A session therefore gets room for ids in blocks. The first block is free. The others count against
// Limits.SessionBudget, but have a quarter of that limit to themselves, so that a full budget does not refuse publishers. The
// total can therefore reach 125% of the limit.

const (
	idsPerBlock = 32
	// A session with more than modestIDs gets blocks only from the first half of that quarter, which leaves room for others.
	modestIDs = 1024
)

// reservePacketID reports whether the session has room for the packet id of the QoS 2 message p. If not, it refuses p.
func (c *conn) reservePacketID(p *mqtt.Publish, m *store.Message) bool {
	b, cl := c.w.b, c.client
	if b.limits.SessionBudget == 0 {
		return true
	}
	c.mu.Lock()
	blocks := cl.session.ReceivedIDs() / idsPerBlock
	limit := b.limits.SessionBudget / 4
	if blocks > modestIDs/idsPerBlock {
		limit /= 2
	}
	fits := blocks <= cl.idBlocks() || b.quotas.packetIDs.Load() < limit
	if fits {
		cl.setIDBlocks(max(blocks, cl.idBlocks()))
	}
	c.mu.Unlock()
	if !fits {
		why := explainBudget("QoS 2 packet ids that await their PUBREL", "session_budget", limit)
		c.refusePublishBecause(p, m, incident.SessionBudget, mqtt.QuotaExceeded, why)
	}
	return fits
}

// fitIDBlocks leaves an offline session only the blocks that its packet ids need. It takes the client's mutex.
func (cl *client) fitIDBlocks() {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	if cl.idBlocks() > 0 {
		cl.session.ShrinkReceivedIDs()
	}
	cl.setIDBlocks(cl.session.ReceivedIDs() / idsPerBlock)
}

// idBlocks returns the number of blocks that are counted for the session. It needs the client's mutex, as setIDBlocks does.
func (cl *client) idBlocks() int {
	if extra := cl.extra.Load(); extra != nil {
		return extra.idBlocks
	}
	return 0
}

func (cl *client) setIDBlocks(blocks int) {
	if change := blocks - cl.idBlocks(); change != 0 {
		cl.b.quotas.packetIDs.Add(int64(change) * idsPerBlock * quota.PacketID)
		cl.ensureExtra().idBlocks = blocks
	}
}
