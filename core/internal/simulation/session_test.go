package simulation

import (
	"math"
	"slices"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// client is the state of one client id.
type client struct {
	name     string
	session  *session
	last     *session // the latest session, even if it has ended
	withheld []mqtt.Type
}

func (c *client) link() *link {
	if c.session == nil {
		return nil
	}
	return c.session.link
}

// session is one session of a client, starting with the CONNECT that creates it.
type session struct {
	client          *client
	previous        *session
	persistent      bool
	hadSmallPackets bool // it has been resumed on a link with a small Maximum Packet Size
	created, ended  *event
	link, latest    *link // link is nil while the session is offline

	// interval is the Session Expiry Interval. An offline session ends at expires, or at that time or later if
	// expiryUncertain is set. earliestExpiry is the lowest value that expires could have after a crash.
	interval, expires, earliestExpiry int
	expiryUncertain                   bool

	subscriptions []*subscription
	candidates    []*candidate
	arrivals      []arrival
	held          map[uint16]*delivery // the unfinished QoS 2 deliveries, by packet id
	completed     map[uint16]*event    // the last PUBCOMP for each packet id
	exchanges     []*exchange
	// repeatedReplays counts the subscriptions that have asked for retained messages under a filter that the session had.
	repeatedReplays int
}

// resumable reports whether the model knows if the broker has a session for the client. If not, the client connects
// with Clean Start.
func (c *client) resumable() bool { return c.last == nil || c.session != nil || !c.last.ended.inDoubt }

// connect sends a CONNECT, followed by the QoS 2 packets that the client has to repeat.
func (m *model) connect(c *client, w *wire, o connectOptions) {
	if old := c.link(); old != nil {
		m.reach("a takeover", true)
		old.wire.expectEnd(old.version == mqtt.V5, nil)
		m.endLink(old, false, c.session.interval)
	}
	s, e := c.session, m.begin(c)
	o.clean = o.clean || !c.resumable()
	resumed := s != nil && !o.clean
	if resumed && len(s.exchanges) > m.receiveMaximum {
		o.version = mqtt.V311
	}
	o = o.forVersion()
	m.supersedeWills(c, resumed, e)
	if !resumed {
		s = m.newSession(c, o.interval > 0, e)
	} else {
		s.earliestExpiry = min(s.earliestExpiry, s.expires)
		m.reach("a backlog of several pages is resumed", s.weight() > page)
	}
	l := &link{
		wire: w, session: s, version: o.version, connected: e, resumed: resumed,
		window: min(o.window, m.maxInflight), smallPackets: o.smallPackets, unfinished: map[uint16]*delivery{},
	}
	if resumed {
		l.since = s.latest.ended
	}
	m.reach("a resume with a smaller window than is inflight", len(s.pendingResends()) > l.window)
	m.reach("a resume in MQTT "+o.version.String(), resumed)
	s.link, s.latest, s.interval, s.earliestExpiry = l, l, o.interval, min(s.earliestExpiry, m.after(o.interval))
	w.link, s.hadSmallPackets = l, s.hadSmallPackets || resumed && l.smallPackets

	p := o.packet(c.name)
	if o.will != nil {
		p.Will = m.newWill(l, *o.will)
	}
	m.note("%s → CONNECT %v", c.name, o)
	l.send(mqtttest.Raw(p.Append(nil)))
	l.await(mqtt.CONNACK, 0, func(p mqtttest.Packet) { m.onConnack(l, p) })
	m.repeatExchanges(l)
}

func (m *model) after(seconds int) int { return min(m.now+seconds, never) }

func (m *model) newSession(c *client, persistent bool, e *event) *session {
	for old := c.last; old != nil && !old.ended.confirmed(); old = old.previous {
		m.endSession(old, e)
	}
	c.session = &session{
		client: c, previous: c.last, persistent: persistent, created: e, earliestExpiry: never,
		held: map[uint16]*delivery{}, completed: map[uint16]*event{},
	}
	c.last = c.session
	return c.session
}

func (m *model) onConnack(l *link, p mqtttest.Packet) {
	s := l.session
	switch present := p.Text == "CONNACK 0x00 present"; {
	case !present && p.Text != "CONNACK 0x00":
		fail(protocol, "%s is refused", s.client.name)
	case present && !l.resumed:
		fail(unexpected, "%s has a session that should have ended", s.client.name)
	case !present && l.resumed && l.version != mqtt.V31: // MQTT 3.1 has no Session Present flag
		fail(lost, "the session of %s is gone", s.client.name)
	}
	m.confirm(l.connected)
	s.earliestExpiry = never
}

// disconnect sends a DISCONNECT. In MQTT 5, it may ask for the will to be published, or set a new expiry interval.
func (m *model) disconnect(l *link, withWill bool, interval *int) {
	var p mqtt.Disconnect
	s := l.session
	next := s.interval
	withWill = withWill && l.version == mqtt.V5
	if withWill {
		p.Reason = mqtt.DisconnectWithWill
	}
	if interval != nil && l.version == mqtt.V5 && s.interval > 0 {
		next, p.Properties = *interval, mqtttest.Int(mqtt.SessionExpiry, wireInterval(*interval))
	}
	m.note("%s → DISCONNECT 0x%02X expiry=%s", s.client.name, uint8(p.Reason), seconds(next))
	l.send(&p)
	e := m.endLink(l, !withWill, next)
	l.wire.expectEnd(false, func() { m.confirm(e) }) // the broker commits before it closes
}

func wireInterval(seconds int) uint32 {
	if seconds == never {
		return math.MaxUint32
	}
	return uint32(seconds)
}

// endLink records the end of a connection. The client reads nothing more from it.
func (m *model) endLink(l *link, discardWill bool, interval int) *event {
	s := l.session
	l.ended = m.begin(s.client)
	m.round.ended = append(m.round.ended, l)
	s.earliestExpiry = min(s.earliestExpiry, m.after(s.interval), m.after(interval))
	s.link, s.interval, s.expires, s.expiryUncertain = nil, interval, m.after(interval), false
	if interval == 0 {
		m.endSession(s, l.ended)
	}
	m.releaseWill(l, discardWill)
	return l.ended
}

func (m *model) endSession(s *session, e *event) {
	if s.client.session == s {
		s.client.session = nil
	}
	if s.ended == nil || s.ended.inDoubt {
		s.ended = e
	}
	for _, sub := range s.subscriptions {
		sub.end(e)
	}
}

// expiry returns the event that ends an expired session.
func (m *model) expiry(s *session) *event {
	if s.expiryUncertain {
		return &event{from: m.tick(), to: never, inDoubt: true}
	}
	return m.begin(nil)
}

// interruptSession updates a session for a broker that goes down, and starts again at the time start.
func (m *model) interruptSession(s *session, how shutdownKind, start int) {
	l := s.latest
	unsure := l.connected.inDoubt || l.ended != nil && l.ended.inDoubt
	if s.link != nil {
		s.link, s.expiryUncertain, l.ended = nil, how == halfStopped, m.certainEvent()
		m.round.ended = append(m.round.ended, l)
		s.expires = min(start+s.interval, never)
		if how != crashed {
			s.expires = m.after(s.interval)
		}
	}
	switch {
	case s.created.inDoubt:
		m.endSession(s, s.created)
	case unsure:
		s.expires, s.expiryUncertain = min(s.expires, s.earliestExpiry), true
	case s.interval == 0:
		m.endSession(s, m.certainEvent())
	}
	m.reach("an acknowledged message waits through an outage", s.ended == nil && slices.ContainsFunc(s.candidates, func(c *candidate) bool {
		return c.done == nil && m.mustReceive(s, c)
	}))
}

// idle reports whether the session is connected with nothing inflight, so that the broker can send it any message.
func (s *session) idle() bool { return s.link != nil && len(s.link.unfinished) == 0 }

func (s *session) weight() (n int) {
	for _, c := range s.candidates {
		if c.done == nil && c.replay == nil && c.message.qos > 0 {
			n += c.message.size
		}
	}
	return n
}
