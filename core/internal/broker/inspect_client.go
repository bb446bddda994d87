package broker

import (
	"cmp"
	"slices"

	"github.com/weirmq/weir/core/internal/clientadmin"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/sharedsub"
	"github.com/weirmq/weir/internal/adminapi"
)

// state returns the client's state as the admin API names it. It needs the shard's lock.
func (cl *client) state() string {
	switch {
	case cl.conn != nil:
		return adminapi.Connected
	case cl.ended:
		return adminapi.Gone
	}
	return adminapi.Offline
}

// summary returns the client's entry for a listing. It needs the shard's lock and the client's mutex.
func (cl *client) summary() adminapi.Client {
	counts := cl.session.Counts()
	s := adminapi.Client{
		Node: cl.b.replication.nodeName(), ID: cl.id, Username: cl.username, State: cl.state(), Persistent: cl.queue != 0 && !cl.ended,
		SubscriptionCount: cl.subs.len(), Queued: counts.Queued, Inflight: counts.Inflight, Dropped: cl.diagnostics.dropped(),
	}
	if c := cl.conn; c != nil {
		s.Address, s.Listener = c.nc.RemoteAddr().String(), c.listener.Name
		s.Protocol, s.ConnectedAt = c.link.Version.String(), c.connectedAt.UTC()
	} else if cl.diagnostics != nil && !cl.ended {
		s.OfflineSince = cl.diagnostics.lastDisconnect.at.UTC()
	}
	return s
}

// Client returns the details of a client id at this node. For an id that no longer has a client, it returns the
// diagnostics, if they are still kept.
func (b *Broker) Client(id string) (adminapi.ClientDetail, error) {
	d := adminapi.ClientDetail{
		Client:        adminapi.Client{ID: id, State: adminapi.Gone, Node: b.replication.nodeName()},
		Subscriptions: []adminapi.Subscription{}, Drops: map[string]int64{},
	}
	if !b.describeClient(&d) {
		return d, clientadmin.NotFound("session, and has not been seen lately", id)
	}
	slices.SortFunc(d.Subscriptions, func(a, b adminapi.Subscription) int { return cmp.Compare(a.Filter, b.Filter) })
	return d, nil
}

// describeClient fills in d for the client id d.ID, and reports whether that id is known.
func (b *Broker) describeClient(d *adminapi.ClientDetail) bool {
	sh := b.clients.lock(d.ID)
	defer sh.mu.Unlock()
	if cl := sh.clients[d.ID]; cl != nil {
		for i, g := range cl.describe(d) {
			d.Subscriptions[i].GroupQueued = g.Queued()
		}
		return true
	}
	i := sh.findGone(d.ID)
	if i >= 0 {
		sh.gone[i].diagnostics.describe(d)
	}
	return i >= 0
}

// describe fills in d, except for the lengths of the groups' queues: reading those takes a group's mutex, which must
// not be taken under the client's. It returns the groups by their index in d.Subscriptions. It needs the shard's lock.
func (cl *client) describe(d *adminapi.ClientDetail) map[int]*sharedsub.Group {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	d.Client, d.SessionExpiry, d.ReceiveMaximum = cl.summary(), cl.expiry, cl.inflightLimit
	d.BacklogBytes, d.OutputBytes = cl.session.BacklogBytes(), cl.session.Counts().MemoryBytes
	if cl.conn != nil {
		d.KeepAlive = cl.conn.keepAlive
	} else if !cl.ended {
		d.ExpiresAt = cl.expiresAt.UTC()
	}
	if profile := cl.hookProfile.Load(); profile != nil {
		d.Certificate = profile.Certificate
	}
	if cl.will != nil {
		d.WillTopic = string(cl.will.Message.Topic)
	}
	if cl.diagnostics != nil {
		cl.diagnostics.describe(d)
	}
	groups := map[int]*sharedsub.Group{}
	for sub := range cl.subs.all {
		if sub.member != nil {
			groups[len(d.Subscriptions)] = sub.member.Group()
		}
		v := &sub.Value
		d.Subscriptions = append(d.Subscriptions, adminapi.Subscription{
			Filter: sub.filter, QoS: uint8(v.QoS), ID: v.ID[0], NoLocal: v.NoLocal, RetainAsPublished: v.RetainAsPublished,
		})
	}
	return groups
}

// dropped returns how many messages the client should have received but did not. It may be called on nil.
func (diag *clientDiagnostics) dropped() (n int64) {
	if diag != nil && diag.drops != nil {
		for why, count := range diag.drops.counts {
			if session.Drop(why).Loss() {
				n += count
			}
		}
	}
	return n
}

func (diag *clientDiagnostics) describe(d *adminapi.ClientDetail) {
	d.LastDisconnect = diag.lastDisconnect.toAPI()
	d.LastRefusal, d.LastSessionEnd = diag.lastRefusal.toAPI(), diag.lastSessionEnd.toAPI()
	d.Dropped = diag.dropped()
	if diag.drops == nil {
		return
	}
	for why, n := range diag.drops.counts {
		if n > 0 {
			d.Drops[incident.DropName(session.Drop(why))] = n
		}
	}
}

// toAPI returns nil if d is nil or has not been set.
func (d *disconnectInfo) toAPI() *adminapi.Departure {
	if d == nil || d.at == 0 {
		return nil
	}
	return &adminapi.Departure{Time: d.at.UTC(), Cause: d.cause}
}
