package cluster

import "slices"

// claim is a client id that a node has. Every id with a connection, a session or a will has one.
type claim struct {
	owner   *member
	waiting []*member // in the order of their Claims
	session *Session  // nil unless a persistent one is stored
	will    bool      // one is stored
	// hostKnows is not replicated: it says that this node's host knows that it has the id.
	hostKnows bool
}

func (d *directory) claim(from *member, id string) {
	switch c := d.claims[id]; {
	case c == nil:
		d.assignClientID(id, new(claim), from, &d.granted)
	case c.owner == from: // it has inherited the id
		if d.local(from) {
			d.granted = append(d.granted, id)
		}
	case !slices.Contains(c.waiting, from):
		c.waiting = append(c.waiting, from)
		d.saveClaim(id, c)
		if d.local(c.owner) {
			d.granted, d.releaseRequests = append(d.granted, id), append(d.releaseRequests, id)
		}
	}
}

func (d *directory) release(from *member, id string) {
	if c := d.claims[id]; c != nil && c.owner == from {
		d.passClientID(id, c, from)
	}
}

// passClientID gives an id to the first node that waits for it. Without one it goes to heir, if anything is stored for it.
func (d *directory) passClientID(id string, c *claim, heir *member) {
	c.owner.ids--
	switch {
	case len(c.waiting) > 0:
		next := c.waiting[0]
		c.waiting = c.waiting[1:]
		d.assignClientID(id, c, next, &d.granted)
		if d.local(next) && len(c.waiting) > 0 {
			d.releaseRequests = append(d.releaseRequests, id)
		}
	case c.session != nil || c.will:
		d.assignClientID(id, c, heir, &d.inherited)
	default:
		d.mu.Lock()
		delete(d.claims, id)
		d.mu.Unlock()
		d.saveClaim(id, nil)
	}
}

// assignClientID adds the id to a list of those to adopt, if it goes to this node.
func (d *directory) assignClientID(id string, c *claim, to *member, adopt *[]string) {
	d.mu.Lock()
	d.claims[id], c.owner, c.hostKnows = c, to, false
	d.mu.Unlock()
	to.ids++
	d.saveClaim(id, c)
	if d.local(to) {
		*adopt = append(*adopt, id)
	}
}

// Owner is where a client id is.
type Owner struct {
	Node string
	// Persistent says that the id has a stored session, which is that of Username.
	Persistent bool
	Username   string
}

// Owner returns the node that has a client id, if any has.
func (n *Node) Owner(clientID string) (h Owner, held bool) {
	d := n.directory.Load()
	d.mu.RLock()
	defer d.mu.RUnlock()
	c := d.claims[clientID]
	if c == nil {
		return h, false
	}
	h.Node = c.owner.name
	if c.session != nil {
		h.Persistent, h.Username = true, c.session.Identity().username
	}
	return h, true
}
