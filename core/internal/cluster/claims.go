package cluster

import (
	"slices"

	"github.com/weirmq/weir/core/internal/quota"
)

// claim records which member owns a client id. Every id that has a connection, a session or a will has a claim.
type claim struct {
	owner *member
	// waiting lists the members that have asked for the id, in the order of their Claim records.
	waiting []*member
	// session is nil unless a persistent session is stored for the id.
	session *Session
	// will is set if a will is stored for the id.
	will bool
	// hostNotified is set once Host.Acquired has told this node's broker that it owns the id. It is not replicated.
	hostNotified bool
}

// applyClaim gives a client id to the member that asks for it, if the id is free. If another member owns the id, the
// asking member waits in line, and the owner is asked to release the id.
func (d *directory) applyClaim(from *member, id string) {
	switch c := d.claims[id]; {
	case c == nil:
		d.weights.sessions.Add(quota.Claim(id))
		d.assignClientID(id, new(claim), from, &d.granted)
	case c.owner == from: // the member has already inherited the id
		if d.isLocal(from) {
			d.granted = append(d.granted, id)
		}
	case !slices.Contains(c.waiting, from):
		c.waiting = append(c.waiting, from)
		d.saveClaim(id, c)
		if d.isLocal(c.owner) {
			// The host may not have been told of an inherited id yet, and must acquire the id before it can release it.
			d.granted, d.releaseRequests = append(d.granted, id), append(d.releaseRequests, id)
		}
	}
}

// applyRelease takes a client id from the member that releases it. It does nothing if that member is not the owner.
func (d *directory) applyRelease(from *member, id string) {
	if c := d.claims[id]; c != nil && c.owner == from {
		d.passClientID(id, c, from)
	}
}

// passClientID takes an id from its owner and gives it to the first member that waits for it. If no member waits, the
// id goes to fallback if a session or a will is stored for it, and otherwise its claim is deleted.
func (d *directory) passClientID(id string, c *claim, fallback *member) {
	c.owner.ownedIDs--
	switch {
	case len(c.waiting) > 0:
		next := c.waiting[0]
		c.waiting = c.waiting[1:]
		d.assignClientID(id, c, next, &d.granted)
		if d.isLocal(next) && len(c.waiting) > 0 {
			d.releaseRequests = append(d.releaseRequests, id)
		}
	case c.session != nil || c.will:
		d.assignClientID(id, c, fallback, &d.inherited)
	default:
		d.mu.Lock()
		delete(d.claims, id)
		d.mu.Unlock()
		d.weights.sessions.Add(-quota.Claim(id))
		d.saveClaim(id, nil)
	}
}

// assignClientID makes a member the owner of an id. If that member is this node, it also adds the id to toAcquire,
// which lists the ids that the host must be told about.
func (d *directory) assignClientID(id string, c *claim, to *member, toAcquire *[]string) {
	d.mu.Lock()
	d.claims[id], c.owner, c.hostNotified = c, to, false
	d.mu.Unlock()
	to.ownedIDs++
	d.saveClaim(id, c)
	if d.isLocal(to) {
		*toAcquire = append(*toAcquire, id)
	}
}

// Owner describes the node that owns a client id.
type Owner struct {
	Node string
	// Persistent says that a session is stored for the id. Username is then the user name that the session belongs to.
	Persistent bool
	Username   string
	// Weight is the weight of that session and its will.
	Weight int64
}

// Owner returns the node that owns a client id, and reports whether any node does.
func (n *Node) Owner(clientID string) (owner Owner, found bool) {
	d := n.directory.Load()
	d.mu.RLock()
	defer d.mu.RUnlock()
	c := d.claims[clientID]
	if c == nil {
		return owner, false
	}
	owner.Node = c.owner.name
	if c.session != nil {
		owner.Persistent, owner.Username, owner.Weight = true, c.session.Identity().username, c.session.weight.Load()
	}
	return owner, true
}
