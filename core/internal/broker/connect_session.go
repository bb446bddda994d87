package broker

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/sdk/go/hook"
)

// pendingConnect is an accepted CONNECT on the way to its CONNACK.
type pendingConnect struct {
	id, username            string
	cleanStart              bool
	usernameFromCertificate bool // the user name is that of its certificate
	denied                  bool // by the hooks
	expiry                  uint32
	keepAlive               uint16
	will                    *store.Will
	profile                 *hook.Client    // nil if there are no hooks, and no certificate
	properties              mqtt.Properties // for the CONNACK

	evicted                    *conn
	sessionPresent, hasReplays bool
	readingInflight            atomic.Bool
	inflight                   []store.Entry // the loader's while reading is set
}

// continueConnect takes a CONNECT as far as it can go. The connection is woken for each further step.
//
// The CONNACK follows the commit of all that the CONNECT and its predecessor did, so the
// old connection's will has gone out before any packet of the new one is looked at.
func (c *conn) continueConnect() {
	if c.w.b.owner.holdConnect(c) || c.client == nil && !c.takeClientID() {
		return
	}
	h, cl := c.connect, c.client
	if h.readingInflight.Load() || !c.checkDurable(c.lsn()) {
		return
	}
	connack := mqtt.Connack{SessionPresent: h.sessionPresent, Properties: h.properties}
	c.sendIfItFits(connack.Append(make([]byte, 0, 64), c.link.Version))
	if b := c.w.b; h.hasReplays {
		b.retained.Lock()
		cl.mu.Lock()
		cl.session.ResumeReplays(b.retained.Seq(), b.retained.LSN())
		b.retained.Unlock()
	} else {
		cl.mu.Lock()
	}
	if c.w.b.tracing() {
		c.traceConnected()
	}
	cl.session.Attach(&c.link, h.inflight, c.w.now.wall)
	cl.mu.Unlock()
	c.phase, c.connect, c.throttle = open, nil, c.listener.newThrottle()
	c.emitEvent(hook.EventConnected, hook.Event{Resumed: h.sessionPresent})
	c.startTimeout(time.Duration(h.keepAlive) * 1500 * time.Millisecond)
	for m := range cl.memberships {
		m.Connected()
	}
	c.debug("connected", "mqtt", c.link.Version.String())
	*h = pendingConnect{}
	c.w.spareConnect = h
}

// takeClientID makes the connection the owner of its client id, or asks the present owner to leave.
func (c *conn) takeClientID() bool {
	b, h := c.w.b, c.connect
	stored := h.will != nil || h.expiry > 0
	if stored && b.store.Congested() && !c.checkDurable(b.store.Last()) {
		return false
	}
	if what, reason, why := c.takeOrEvict(); reason != mqtt.Success {
		c.refuseConnect(what, reason, why)
	}
	return c.client != nil
}

// accessHooks are those that give user names a meaning. With any, a persistent session is its user's.
const accessHooks = hook.Authenticate | hook.AuthorizePublish | hook.AuthorizeSubscribe | hook.AuthorizeReceive

func (b *Broker) sessionsBelongToUsers() bool {
	return b.hooks.Has(accessHooks) || b.certificateUsers.Load()
}

// hasLiveSession reports whether there is a client with a persistent session. It needs the shard's lock.
func (cl *client) hasLiveSession(now instant) bool {
	return cl != nil && !cl.ended && cl.queue != 0 && (cl.conn != nil || cl.expiresAt > now.wall)
}

// takeOrEvict is the part of takeClientID that holds the shard's lock. It returns a refusal, if there is one. All
// refusals come before anything is taken over, at this node or another [MQTT-3.1.4-3].
func (c *conn) takeOrEvict() (incident.Kind, mqtt.Reason, string) {
	b, h := c.w.b, c.connect
	sh := b.clients.lock(h.id)
	defer sh.mu.Unlock()
	old, stored := sh.clients[h.id], b.owner.findSession(h.id)
	live := old.hasLiveSession(c.w.now)
	foreign := live && old.username != h.username && b.sessionsBelongToUsers()
	h.sessionPresent = live && !foreign && !h.cleanStart
	resumes := h.sessionPresent || stored.exists && !h.cleanStart
	switch {
	case b.stopping.Load():
		return incident.ConnectRefused, mqtt.ServerUnavailable, "the broker is shutting down"
	case live && b.protectsSession(old.username, h.username), stored.atOtherNode && b.protectsSession(stored.username, h.username):
		return incident.ForeignSession, mqtt.NotAuthorized, "the client id has a session of another user"
	case !resumes && h.expiry > 0 && b.replication.diskFull():
		return incident.DiskFull, mqtt.QuotaExceeded, "the disk is too full for a new persistent session"
	}
	if old == nil {
		if why := c.exceedsLimit(b.counters.online.Load()+1, c.listener.online.Load()+1); why != "" {
			return incident.ConnectionLimit, mqtt.QuotaExceeded, why
		}
	}
	switch {
	case !b.owner.acquire(c, sh):
	case old != nil && old.conn != nil:
		if h.evicted != old.conn {
			h.evicted = old.conn
			old.notifyOnClose(c.nc)
			old.conn.evict(mqtt.SessionTakenOver)
		}
	case old != nil && c.triggersWill(old) && !old.checkWill(c.w.now, orderBarrier{}):
		return c.awaitWill(old)
	default:
		if why := c.countOnline(); why != "" { // a connection that was taken over no longer counts by now
			return incident.ConnectionLimit, mqtt.QuotaExceeded, why
		}
		c.takeSession(sh, old)
	}
	return 0, mqtt.Success, ""
}

// protectsSession reports whether a CONNECT by user must be refused because the client id has a session of sessionUser.
func (b *Broker) protectsSession(sessionUser, user string) bool {
	return sessionUser != user && sessionUser != "" && b.sessionsBelongToUsers() && !b.policy.ReplaceForeignSessions
}

// countOnline counts the connection as online. If a limit forbids that, it returns which.
func (c *conn) countOnline() (why string) {
	online := c.w.b.counters.online.Add(1)
	why = c.exceedsLimit(online, c.listener.online.Add(1))
	if why != "" {
		c.countOffline()
	} else {
		c.w.b.counters.connected(online)
	}
	return why
}

// exceedsLimit returns which limit forbids so many connections at the broker and at the listener, or "".
func (c *conn) exceedsLimit(atBroker, atListener int64) string {
	switch limit, l := c.w.b.limits.MaxConnections, c.listener; {
	case atBroker > int64(limit) && !c.w.embedded:
		return fmt.Sprintf("the broker has its limit of %d connections", limit)
	case l.MaxConnections > 0 && atListener > int64(l.MaxConnections):
		return l.explainConnectionLimit()
	}
	return ""
}

func (c *conn) countOffline() {
	c.w.b.counters.online.Add(-1)
	c.listener.online.Add(-1)
}

// takeSession resumes the old session or replaces it. It needs the shard's lock.
func (c *conn) takeSession(sh *shard, old *client) {
	b, h, cl := c.w.b, c.connect, old
	c.raiseLSN(sh.trackChange(h.id, 0, b.store.Durable()))
	if old != nil {
		b.wheel.Stop(old)
		c.raiseLSN(c.replacePredecessor(old))
	}
	if !h.sessionPresent {
		var queue store.QueueID
		if h.expiry > 0 {
			queue = b.store.NewQueue()
		}
		cl = b.newClient(sh, h.id, queue)
	}
	cl.expiry, cl.expiresAt, cl.inflightLimit, cl.will = h.expiry, 0, c.link.Window, h.will
	b.counters.withSession.Add(1)
	cl.b.groups.KeepInflight(cl.shared())
	c.connectedAt, c.keepAlive = c.w.now.wall, h.keepAlive

	cl.mu.Lock()
	cl.conn, c.client, c.mu = c, cl, &cl.mu
	cl.username, cl.embedded = h.username, c.w.embedded
	cl.setProfile(h.profile)
	flight := cl.session.Inflight()
	h.hasReplays = cl.session.Replays() > 0
	cl.mu.Unlock()
	if cl.queue != 0 {
		c.raiseLSN(b.store.Append(cl.record()))
	}
	if h.will != nil {
		c.raiseLSN(b.store.Append(*h.will))
	}
	b.owner.acquired(c, sh)
	if flight.Count > 0 {
		h.readingInflight.Store(true)
		b.reads.After(c.lsn(), func() (err error) {
			if h.inflight, err = b.store.ReadInflight(cl.queue, flight); err == nil {
				h.readingInflight.Store(false)
				c.nc.Wake()
			}
			return err
		})
	}
}

// replacePredecessor deals with what the last connection left behind.
func (c *conn) replacePredecessor(old *client) (lsn store.LSN) {
	if !c.connect.sessionPresent { // [MQTT-3.1.2-4]
		why := "the client connected with a clean start"
		if old.expiresAt <= c.w.now.wall {
			why = sessionExpired
		} else if !c.connect.cleanStart {
			why = "another user took the client id"
		}
		lsn = old.endSession(c.w.now.wall, why)
	}
	if c.triggersWill(old) {
		return old.routeWill(c.w.now, orderBarrier{})
	}
	return max(lsn, old.cancelWill()) // [MQTT-3.1.3-9]
}

func (c *conn) triggersWill(old *client) bool {
	return old.will != nil && (!c.connect.sessionPresent || old.will.DueAt <= c.w.now.wall)
}
