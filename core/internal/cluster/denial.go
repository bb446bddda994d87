package cluster

import (
	"cmp"
	"hash/fnv"
	"slices"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Applying the log must give the same result at every node, so it cannot call hooks. Instead, the node where a message
// is published asks its stable receive hooks about each matching session, and lists the denied sessions in the record.
//
// That node may be behind, and ask about a login that the client has replaced since. So a denial names the identity
// that was asked about, and counts only if the session still has that identity when the record is applied. Otherwise
// the message is stored, and authorized when it is sent, as every message is.

// Identity describes a session's client as it was at one login. Its fields never change.
type Identity struct {
	clientID, username string
	profile            *hook.Client // nil if no hook was asked about the client
	connected          bool
	hash               uint64

	// HostState lets the broker keep its verdicts with the identity that they are about. It is not replicated.
	HostState atomic.Value
}

// update returns the identity in a session's record. That is id itself if nothing that hooks see has changed.
// id may be nil.
func (id *Identity) update(r *store.Session) *Identity {
	hash, connected := hashIdentity(r), r.ExpiresAt == 0
	if id != nil && id.hash == hash && (id.profile != nil || id.connected == connected) {
		return id
	}
	return &Identity{clientID: r.ClientID, username: r.Username, profile: r.Profile, connected: connected, hash: hash}
}

// hashIdentity is part of the log's format, since all nodes must compute the same value.
func hashIdentity(r *store.Session) uint64 {
	fields := store.Fields{}.Text(r.Username)
	if p := r.Profile; p != nil {
		fields = fields.Text(p.Address).Text(p.Listener).Text(p.Certificate).Ints(uint64(p.Version))
		for _, attribute := range p.Attributes {
			fields = fields.Text(attribute.Name).Text(attribute.Value)
		}
	}
	h := fnv.New64a()
	_, _ = h.Write(fields) // a hash never fails
	return h.Sum64()
}

// Profile returns the client as hooks see it. It returns nil for a client that connected before there were hooks and is
// still connected, since only its own node knows its address and listener.
func (id *Identity) Profile() *hook.Client {
	if id.profile != nil || id.connected {
		return id.profile
	}
	return &hook.Client{ID: id.clientID, Username: id.username}
}

// Denial says that the receive hooks have denied a message to a session.
type Denial struct {
	queue    store.QueueID
	identity uint64
}

// Deny returns a denial for the session. id is the identity that the receive hooks were asked about.
func (s *Session) Deny(id *Identity) Denial { return Denial{s.queue, id.hash} }

// denies reports whether the record has a denial that holds for the session as it is now.
func (r *Publish) denies(s *Session) bool {
	i, found := slices.BinarySearchFunc(r.Denials, s.queue, func(d Denial, queue store.QueueID) int {
		return cmp.Compare(d.queue, queue)
	})
	return found && r.Denials[i].identity == s.Identity().hash
}
