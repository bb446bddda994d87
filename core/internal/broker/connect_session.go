package broker

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/sdk/go/hook"
)

// pendingConnect holds the fields of a CONNECT, and the progress in handling it, until the CONNACK is sent.
type pendingConnect struct {
	id, username            string
	cleanStart              bool
	usernameFromCertificate bool   // see Listener.IdentityAsUsername
	denied                  bool   // the hooks have denied the CONNECT
	expiry                  uint32 // the Session Expiry Interval, in seconds
	keepAlive               uint16
	will                    *store.Will
	profile                 *hook.Client    // nil if no hook applies and the client has no certificate
	properties              mqtt.Properties // for the CONNACK

	// abandonedSince is when the CONNECT arrived, if its client has closed the connection after waiting, and otherwise 0.
	abandonedSince store.Time
	// evicted is the connection that this CONNECT has last asked to give up the client id.
	evicted *conn
	// sessionPresent is the CONNACK's flag. hasReplays is set if the session has unfinished retained replays.
	sessionPresent, hasReplays bool
	// inflight has the session's unacknowledged messages, to be resent. While readingInflight is set, a goroutine of
	// the read pool is reading them from the store, and owns the field.
	readingInflight atomic.Bool
	inflight        []store.Entry // the loader's while reading is set
}

// continueConnect takes the client id, waits for the disk, sends the CONNACK and attaches the session. If a step has to
// wait, it returns, and runs again when the connection is woken.
//
// The CONNACK is sent only after the changes of this CONNECT and of the client's previous connection are committed. So
// the previous connection's will is published before any further packet of the new connection is handled.
func (c *conn) continueConnect() {
	if c.w.b.owner.holdConnect(c) || c.client == nil && !c.takeClientID() {
		return
	}
	pending, cl := c.connect, c.client
	if pending.readingInflight.Load() || !c.checkDurable(c.lsn()) {
		return
	}
	connack := mqtt.Connack{SessionPresent: pending.sessionPresent, Properties: pending.properties}
	c.sendIfItFits(connack.Append(make([]byte, 0, 64), c.link.Version))
	if b := c.w.b; pending.hasReplays {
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
	cl.session.Attach(&c.link, pending.inflight, c.w.now.wall)
	cl.mu.Unlock()
	c.phase, c.connect, c.throttle = open, nil, c.listener.newThrottle()
	c.emitEvent(hook.EventConnected, hook.Event{Resumed: pending.sessionPresent})
	c.startTimeout(time.Duration(pending.keepAlive) * 1500 * time.Millisecond)
	for m := range cl.memberships {
		m.Connected()
	}
	c.debug("connected", "mqtt", c.link.Version.String())
	*pending = pendingConnect{}
	c.w.spareConnect = pending
}

// takeClientID reports whether the connection has taken its client id and session. If not, the CONNECT has been
// refused, or the connection will be woken to try again. A CONNECT that would append to a congested journal waits for a
// commit first.
func (c *conn) takeClientID() bool {
	b, pending := c.w.b, c.connect
	needsJournal := pending.will != nil || pending.expiry > 0
	if needsJournal && b.store.Congested() && !c.checkDurable(b.store.Last()) {
		return false
	}
	if what, reason, why := c.takeOrEvict(); reason != mqtt.Success {
		c.refuseConnect(what, reason, why)
	}
	return c.client != nil
}

// accessHooks are the hooks that can grant or deny access by user name.
const accessHooks = hook.Authenticate | hook.AuthorizePublish | hook.AuthorizeSubscribe | hook.AuthorizeReceive

// sessionsBelongToUsers reports whether user names matter for access, through hooks or certificates. If so, only the
// user that created a persistent session may resume it.
func (b *Broker) sessionsBelongToUsers() bool {
	return b.hooks.Has(accessHooks) || b.certificateUsers.Load()
}

// hasLiveSession reports whether the client has a persistent session that has neither ended nor expired. It needs the
// shard's lock, and may be called on nil.
func (cl *client) hasLiveSession(now instant) bool {
	return cl != nil && !cl.ended && cl.queue != 0 && (cl.conn != nil || cl.expiresAt > now.wall)
}

// takeOrEvict is the part of takeClientID that holds the shard's lock. It takes the session if the client id is free,
// and evicts the connection that has the id otherwise. It returns a refusal as checkConnect does. The checks come
// first, so that a refused CONNECT takes over no connection, at this node or another [MQTT-3.1.4-3].
func (c *conn) takeOrEvict() (incident.Kind, mqtt.Reason, string) {
	b, pending := c.w.b, c.connect
	sh := b.clients.lock(pending.id)
	defer sh.mu.Unlock()
	old := sh.clients[pending.id]
	if what, reason, why := c.chooseSession(old); reason != mqtt.Success {
		return what, reason, why
	}
	if old == nil {
		if why := c.exceedsLimit(b.counters.online.Load()+1, c.listener.online.Load()+1); why != "" {
			return incident.ConnectionLimit, mqtt.QuotaExceeded, why
		}
	}
	switch {
	case !b.owner.acquire(c, sh):
	case old != nil && old.conn != nil:
		if pending.evicted != old.conn {
			pending.evicted = old.conn
			old.notifyOnClose(c.nc)
			old.conn.evict(mqtt.SessionTakenOver)
		}
	case old != nil && old.subs.len() > filtersPerPart && !c.w.turns.fromQueue: // ending so large a session takes long
		if !c.awaitsTurn {
			c.queueForTurn()
		}
	case old != nil && c.triggersWill(old) && !old.lookUpWill():
		old.willLookup().waiting.Add(c.nc)
	case old != nil && c.triggersWill(old) && !old.checkWill(c.w.now, orderBarrier{}):
		return c.awaitWill(old)
	default:
		// A connection that was taken over has been counted offline by now, so a takeover succeeds at the limit.
		if why := c.countOnline(); why != "" {
			return incident.ConnectionLimit, mqtt.QuotaExceeded, why
		}
		c.takeSession(sh, old)
	}
	return 0, mqtt.Success, ""
}

// chooseSession decides whether the CONNECT resumes the session of old, which may be nil, or gets a new session. If it may have
// neither, chooseSession returns a refusal as checkConnect does. It needs the shard's lock.
func (c *conn) chooseSession(old *client) (incident.Kind, mqtt.Reason, string) {
	b, pending := c.w.b, c.connect
	stored := b.owner.findSession(pending.id)
	live := old.hasLiveSession(c.w.now)
	foreign := live && old.username != pending.username && b.sessionsBelongToUsers()
	pending.sessionPresent = live && !foreign && !pending.cleanStart
	resumes := pending.sessionPresent || stored.exists && !pending.cleanStart
	switch {
	case b.stopping.Load():
		return incident.ConnectRefused, mqtt.ServerUnavailable, "the broker is shutting down"
	case pending.isSuperseded(old):
		return incident.LoginAbandoned, mqtt.ServerBusy, connectedAgain
	case live && b.protectsSession(old.username, pending.username),
		stored.atOtherNode && b.protectsSession(stored.username, pending.username):
		return incident.ForeignSession, mqtt.NotAuthorized, "the client id has a session of another user"
	case !resumes && pending.expiry > 0 && b.replication.diskFull():
		return incident.DiskFull, mqtt.QuotaExceeded, "the disk is too full for a new persistent session"
	case !c.fitsSessionBudget(old, stored, resumes):
		return incident.SessionBudget, mqtt.QuotaExceeded, b.explainRefusal(incident.SessionBudget)
	}
	return 0, mqtt.Success, ""
}

// protectsSession reports whether a CONNECT by user must be refused because the client id has a session of sessionUser.
func (b *Broker) protectsSession(sessionUser, user string) bool {
	return sessionUser != user && sessionUser != "" && b.sessionsBelongToUsers() && !b.policy.ReplaceForeignSessions
}

// countOnline counts the connection as online and returns "". If that would exceed a connection limit, it counts
// nothing and returns an explanation.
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

// exceedsLimit returns an explanation if the given numbers of connections exceed the broker's or the listener's limit,
// and otherwise "".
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

// takeSession gives the connection its client: old if the session is resumed, and otherwise a new client. It appends
// the session and the will to the journal, and starts reading the messages that must be resent. old may be nil. It
// needs the shard's lock.
func (c *conn) takeSession(sh *shard, old *client) {
	b, pending, cl := c.w.b, c.connect, old
	c.raiseLSN(sh.trackChange(pending.id, 0, b.store.Durable()))
	if old != nil {
		b.wheel.Stop(old)
		c.raiseLSN(c.replacePredecessor(old))
	}
	if !pending.sessionPresent {
		var queue store.QueueID
		if pending.expiry > 0 {
			queue = b.store.NewQueue()
		}
		cl = b.newClient(sh, pending.id, queue)
	}
	cl.expiry, cl.expiresAt, cl.inflightLimit, cl.will = pending.expiry, 0, c.link.Window, pending.will
	if c.listener.Consumers { // it sets its window later
		cl.inflightLimit = session.MaxWindow
	}
	b.counters.withSession.Add(1)
	cl.b.groups.KeepInflight(cl.shared())
	c.connectedAt, c.keepAlive = c.w.now.wall, pending.keepAlive

	cl.mu.Lock()
	cl.conn, c.client, c.mu = c, cl, &cl.mu
	cl.username, cl.embedded = pending.username, c.w.embedded
	cl.setProfile(pending.profile)
	inflight := cl.session.Inflight()
	pending.hasReplays = cl.session.Replays() > 0 && !c.listener.Consumers // a consumer misses no retained message
	cl.mu.Unlock()
	if cl.queue != 0 {
		c.raiseLSN(b.store.Append(cl.record()))
	}
	if pending.will != nil {
		c.raiseLSN(b.store.Append(*pending.will))
	}
	cl.weighConnected(pending, c.lsn())
	b.owner.acquired(c, sh)
	if inflight.Count > 0 {
		pending.readingInflight.Store(true)
		cl.readInflight(c, pending, inflight)
	}
}

// replacePredecessor ends the old session unless it is being resumed, and publishes or cancels the old will. It returns
// the LSN of those changes, and needs the shard's lock.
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

// triggersWill reports whether the old client's will must be published before this CONNECT completes, because the
// CONNECT ends the old session or the will is due already.
func (c *conn) triggersWill(old *client) bool {
	return old.will != nil && (!c.connect.sessionPresent || old.will.DueAt <= c.w.now.wall)
}
