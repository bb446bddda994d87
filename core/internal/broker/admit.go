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
	id, username string
	cleanStart   bool
	certified    bool // the user name is that of its certificate
	denied       bool // by the hooks
	expiry       uint32
	keepAlive    uint16
	will         *store.Will
	profile      *hook.Client    // nil if there are no hooks, and no certificate
	properties   mqtt.Properties // for the CONNACK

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
	if c.gaveUp() || c.turnedAway() || c.client == nil && !c.takeClientID() {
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

// takeOrEvict is the part of claim that holds the shard's lock. It returns a refusal, if any.
func (c *conn) takeOrEvict() (incident.Kind, mqtt.Reason, string) {
	b, h := c.w.b, c.connect
	sh := b.clients.lock(h.id)
	defer sh.mu.Unlock()
	old := sh.clients[h.id]
	lasts := old.hasLiveSession(c.w.now)
	foreign := lasts && old.username != h.username && b.sessionsBelongToUsers()
	h.sessionPresent = lasts && !foreign && !h.cleanStart
	switch {
	case b.stopping.Load():
		return incident.ConnectRefused, mqtt.ServerUnavailable, "the broker is shutting down"
	case foreign && old.username != "" && !b.policy.ReplaceForeignSessions, c.foreignElsewhere():
		return incident.ForeignSession, mqtt.NotAuthorized, "the client id has a session of another user"
	case !h.sessionPresent && h.expiry > 0 && b.full() && !c.resumesElsewhere():
		return incident.DiskFull, mqtt.QuotaExceeded, "the disk is too full for a new persistent session"
	case old == nil && c.lacksPlace():
		return incident.ConnectionLimit, mqtt.QuotaExceeded, "the node has its limit of connections"
	case !c.holdsID(sh):
	case old != nil && old.conn != nil: // after the refusals, which take nothing over [MQTT-3.1.4-3]
		if h.evicted != old.conn {
			h.evicted = old.conn
			old.notifyOnClose(c.nc)
			old.conn.evict(mqtt.SessionTakenOver)
		}
	case old != nil && c.triggersWill(old) && !old.checkWill(c.w.now, orderBarrier{}):
		return c.awaitWill(old)
	default:
		if why := c.countOnline(); why != "" { // a takeover has freed one by now
			return incident.ConnectionLimit, mqtt.QuotaExceeded, why
		}
		c.takeSession(sh, old)
	}
	return 0, mqtt.Success, ""
}

// countOnline counts the connection as online, or returns which limit forbids that.
func (c *conn) countOnline() (why string) {
	b, l := c.w.b, c.listener
	switch all, here := b.counters.online.Add(1), l.online.Add(1); {
	case all > int64(b.limits.MaxConnections) && !c.w.embedded:
		why = fmt.Sprintf("the broker has its limit of %d connections", b.limits.MaxConnections)
	case l.MaxConnections > 0 && here > int64(l.MaxConnections):
		why = l.tooMany()
	default:
		b.counters.connected(all)
		return ""
	}
	c.countOffline()
	return why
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
	if b.node != nil {
		c.tookID(sh)
	}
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
