package broker

import (
	"math"
	"sync"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/trace"
	"github.com/weirmq/weir/core/internal/wheel"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/sdk/go/hook"
)

// neverExpires is the Session Expiry Interval of a session that does not expire.
const neverExpires = math.MaxUint32

const sessionExpired = "the session expired"

// client is one session, with its subscriptions, its will and its current connection. A new session under the same
// client id gets a new client, so a stale pointer to an ended session cannot affect the new session.
type client struct {
	// The fields that a delivery uses come first, up to receive, so that they share few cache lines.
	b *Broker
	// hookProfile describes the client to hooks. It is nil until it is needed; see profile. It is written under mu.
	hookProfile atomic.Pointer[hook.Client]
	extra       atomic.Pointer[clientExtra]
	id          string
	queue       store.QueueID // 0 for a clean session

	// mu guards the fields of this block. conn, username and embedded are written with the shard's lock held too, so
	// either lock is enough to read them.
	mu          sync.Mutex
	conn        *conn // nil while the client is offline
	session     session.Session
	receive     receiveAuthz
	diagnostics *clientDiagnostics // nil until there is something to record
	username    string
	embedded    bool // see Access.Embedded

	// The shard's lock guards the fields of this block, with one exception: while the client is connected, subs belongs
	// to the connection's event loop, which holds mu to change it.
	deleteOnClose bool       // an operator has deleted the session, which ends when its connection does
	ended         bool       // the session has ended; the client may stay in the registry for its will
	inflightLimit uint16     // the most messages in flight that the last connection allowed
	expiry        uint32     // the Session Expiry Interval, in seconds
	weight        uint32     // the client's part of Limits.SessionBudget; see quota_sessions.go
	expiresAt     store.Time // when the session expires; 0 while the client is connected
	subs          subscriptionSet
	will          *store.Will
	wheel.Timer

	// backlogFull says that the session's backlog is at its limit. Publishers read it without the client's mutex.
	backlogFull atomic.Bool
}

// newClient adds a client with an empty session to the registry, in place of any client with that id. It needs the
// shard's lock.
func (b *Broker) newClient(sh *shard, id string, queue store.QueueID) *client {
	cl := &client{b: b, id: id, queue: queue, diagnostics: sh.takeDiagnostics(id)}
	cl.session.Init(&b.env, cl, queue)
	if old := sh.clients[id]; old != nil {
		old.unregistered()
	}
	sh.clients[id] = cl
	b.quotas.clients.Add(1)
	b.counters.sessions.Add(1)
	return cl
}

// Flush implements session.Host.
func (cl *client) Flush() { cl.conn.nc.Wake() }

// Load implements session.Host.
func (cl *client) Load(l *session.Load) {
	l.Start(cl.b.reads, cl.b.store, func() {
		now := cl.b.now().wall
		cl.mu.Lock()
		defer cl.mu.Unlock()
		cl.session.Loaded(l, now)
		cl.CheckBacklog()
	})
}

// readInflight reads the messages that the connection has to resend into pending, and then wakes the connection. The read
// stops if the connection ends first.
func (cl *client) readInflight(c *conn, pending *pendingConnect, inflight store.Inflight) {
	read := cl.b.store.NewInflightRead(cl.queue, inflight)
	cl.b.reads.Start(c.lsn(), read.Class(), func() (store.ReadClass, error) {
		cl.mu.Lock()
		ended := cl.conn != c
		cl.mu.Unlock()
		if ended {
			return store.ReadDone, nil
		}
		next, err := read.Step()
		if next == store.ReadDone && err == nil {
			pending.inflight = read.Entries
			pending.readingInflight.Store(false)
			c.nc.Wake()
		}
		return next, err
	})
}

// Dropped implements session.Host. It counts and reports the drop, and disconnects a client whose output has overflowed.
func (cl *client) Dropped(why session.Drop, m *store.Message) {
	cl.ensureDiagnostics().count(why, 1)
	if cl.b.tracing() {
		cl.b.traces.Dropped(trace.Receiver{ClientID: cl.id}, why, m)
	}
	if !why.Loss() { // a denial has been reported with its verdict, and QoS 0 for an offline client is no incident
		return
	}
	if cl.b.hooks.Has(hook.EventDropped) && !cl.embedded {
		cl.b.emitEvent(hook.EventDropped, cl.profile(), dropEvent(incident.DropName(why), m))
	}
	if why == session.Overflow {
		cl.conn.evict(mqtt.QuotaExceeded)
		return
	}
	cl.b.reporter.ReportDrop(&cl.diagnostics.drops.mute, why, "client", cl.id)
}

// deliver passes a message that is not stored for the client to its session. It takes the client's mutex.
func (cl *client) deliver(m *store.Message, options *store.DeliveryOptions, now store.Time) {
	cl.mu.Lock()
	cl.session.Deliver(m, options, now)
	cl.mu.Unlock()
}

// deliverCommitted is like deliver, for a message whose delivery has waited for a commit.
func (cl *client) deliverCommitted(m *store.Message, options *store.DeliveryOptions, now store.Time) {
	cl.mu.Lock()
	cl.session.DeliverCommitted(m, options, now)
	cl.mu.Unlock()
}

// enqueued tells the session of an entry that has been committed to its queue. It takes the client's mutex.
func (cl *client) enqueued(e store.Entry, now store.Time) {
	cl.mu.Lock()
	cl.session.Enqueued(e, now)
	cl.CheckBacklog()
	cl.mu.Unlock()
}

// record returns the journal record that stores the session's current settings. It needs the shard's lock, and takes
// the client's mutex itself.
func (cl *client) record() store.Session {
	r := store.Session{
		Queue: cl.queue, ClientID: cl.id, Username: cl.username, Expiry: cl.expiry, ExpiresAt: cl.expiresAt,
		Window: cl.inflightLimit, Profile: cl.hookProfile.Load(),
	}
	cl.mu.Lock()
	defer cl.mu.Unlock()
	r.MaybeSent = cl.session.MaybeSent()
	if cl.diagnostics != nil {
		r.DisconnectedAt, r.DisconnectCause = cl.diagnostics.lastDisconnect.at, cl.diagnostics.lastDisconnect.cause
	}
	return r
}

// setProfile replaces the client's profile, and discards the receive verdicts that were given for the old profile. It
// needs the client's mutex.
func (cl *client) setProfile(profile *hook.Client) {
	cl.hookProfile.Store(profile)
	cl.receive = receiveAuthz{}
}

// CheckBacklog updates backlogFull, which stays false for a session that drops its oldest messages instead. It needs the
// client's mutex.
func (cl *client) CheckBacklog() {
	if full := cl.session.Refuses(); full != cl.backlogFull.Load() {
		cl.backlogFull.Store(full)
	}
}

// NextSweep implements session.Sweepable.
func (cl *client) NextSweep(now store.Time) *session.Load {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	return cl.session.NextSweep(now)
}

// Swept implements session.Sweepable.
func (cl *client) Swept(page *session.Load, now store.Time) (more bool) {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	defer cl.CheckBacklog()
	return cl.session.Swept(page, now)
}
