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

// neverExpires is the Session Expiry Interval of a session that is kept for good.
const neverExpires = math.MaxUint32

const sessionExpired = "the session expired"

// client is one session and what surrounds it. A new session under the same id is a new
// client, so whatever still points at an ended one cannot touch its successor.
type client struct {
	// A delivery touches the fields up to grants, which so share few cache lines.
	b *Broker
	// hookProfile is the client as hooks see it, or nil; see profile. It is written under mu.
	hookProfile atomic.Pointer[hook.Client]
	extra       atomic.Pointer[clientExtra]
	id          string
	queue       store.QueueID // 0 for a clean session

	mu          sync.Mutex
	conn        *conn // written under the shard's lock too, as are username and own
	session     session.Session
	receive     receiveAuthz
	diagnostics *clientDiagnostics
	username    string
	embedded    bool // see Access

	// The shard guards the rest. While there is a conn, subs belongs to its loop, which writes it under mu.
	deleteOnClose bool // an operator wants the session to end with its connection
	ended         bool // the session is over; the client may stay on for its will
	inflightLimit uint16
	expiry        uint32
	expiresAt     store.Time // 0 while connected
	subs          subscriptionSet
	will          *store.Will
	wheel.Timer

	// backlogFull lets publishers check the backlog without the lock.
	backlogFull atomic.Bool
}

func (b *Broker) newClient(sh *shard, id string, queue store.QueueID) *client {
	cl := &client{b: b, id: id, queue: queue, diagnostics: sh.takeDiagnostics(id)}
	cl.session.Init(&b.env, cl, queue)
	sh.clients[id] = cl
	b.counters.sessions.Add(1)
	return cl
}

// Flush implements session.Owner.
func (cl *client) Flush() { cl.conn.nc.Wake() }

// Load implements session.Owner.
func (cl *client) Load(l *session.Load) {
	cl.b.reads.After(l.After, func() error {
		if err := l.Run(cl.b.store); err != nil {
			return err
		}
		now := cl.b.now().wall
		cl.mu.Lock()
		defer cl.mu.Unlock()
		cl.session.Loaded(l, now)
		cl.CheckBacklog()
		return nil
	})
}

// Dropped implements session.Owner.
func (cl *client) Dropped(why session.Drop, m *store.Message) {
	cl.ensureDiagnostics().count(why, 1)
	if cl.b.tracing() {
		cl.b.traces.Dropped(trace.Receiver{ClientID: cl.id}, why, m)
	}
	if !why.Loss() { // Permit reports its own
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

func (cl *client) deliver(m *store.Message, t *store.DeliveryOptions, now store.Time) {
	cl.mu.Lock()
	cl.session.Deliver(m, t, now)
	cl.mu.Unlock()
}

func (cl *client) deliverCommitted(m *store.Message, t *store.DeliveryOptions, now store.Time) {
	cl.mu.Lock()
	cl.session.DeliverCommitted(m, t, now)
	cl.mu.Unlock()
}

func (cl *client) enqueued(e store.Entry, now store.Time) {
	cl.mu.Lock()
	cl.session.Enqueued(e, now)
	cl.CheckBacklog()
	cl.mu.Unlock()
}

// record needs the shard's lock, and not the client's.
func (cl *client) record() store.Session {
	r := store.Session{
		Queue: cl.queue, ClientID: cl.id, Username: cl.username, Expiry: cl.expiry, ExpiresAt: cl.expiresAt, Window: cl.inflightLimit, Profile: cl.hookProfile.Load(),
	}
	cl.mu.Lock()
	defer cl.mu.Unlock()
	r.MaybeSent = cl.session.MaybeSent()
	if cl.diagnostics != nil {
		r.DisconnectedAt, r.DisconnectCause = cl.diagnostics.lastDisconnect.at, cl.diagnostics.lastDisconnect.cause
	}
	return r
}

// setProfile needs the client's mutex. What the hooks said of the last profile no longer holds.
func (cl *client) setProfile(who *hook.Client) {
	cl.hookProfile.Store(who)
	cl.receive = receiveAuthz{}
}

// CheckBacklog updates backlogFull, if the broker refuses publishers in place of dropping the oldest messages.
// It needs the client's mutex.
func (cl *client) CheckBacklog() {
	if b := cl.b; b.limits.RefuseWhenFull {
		if full := cl.session.BacklogBytes() >= b.limits.MaxBacklog; cl.backlogFull.Swap(full) != full {
			b.fullBacklogs.Set(cl, full)
		}
	}
}

// Purge implements routing.Purger.
func (cl *client) Purge(now store.Time) {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	cl.session.SendPending(now)
	cl.CheckBacklog()
}
