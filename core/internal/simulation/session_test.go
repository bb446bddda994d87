package simulation

import (
	"math"
	"slices"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// client is one client id.
type client struct {
	name     string
	session  *session
	last     *session // the latest, even if it has ended
	withheld []mqtt.Type
}

func (c *client) link() *link {
	if c.session == nil {
		return nil
	}
	return c.session.link
}

// session is one session of a client, from the CONNECT that begins it.
type session struct {
	client       *client
	previous     *session
	persistent   bool
	narrowed     bool // it has been resumed on a narrow link
	born, ended  *event
	link, latest *link // the first is nil while offline

	// interval is the Session Expiry Interval. An offline session lasts until expires, or if that
	// is vague, at least as long. floor is the earliest that a crash could make of expires.
	interval, expires, floor int
	vague                    bool

	subscriptions []*subscription
	claims        []*claim
	arrivals      []arrival
	held          map[uint16]*delivery // unfinished QoS 2 deliveries
	completed     map[uint16]*event    // the last PUBCOMP for each id
	exchanges     []*exchange
}

// resumable reports whether the client knows what the broker has for it. If not, it starts clean.
func (c *client) resumable() bool { return c.last == nil || c.session != nil || !c.last.ended.doubtful }

// connect sends a CONNECT, and behind it whatever the session has to repeat.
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
	o = o.within()
	m.supersedeWills(c, resumed, e)
	if !resumed {
		s = m.newSession(c, o.interval > 0, e)
	} else if s.floor = min(s.floor, s.expires); s.weight() > page {
		m.reach("a backlog of several pages is resumed", true)
	}
	l := &link{
		wire: w, session: s, version: o.version, connected: e, resumed: resumed,
		window: min(o.window, m.maxInflight), narrow: o.narrow, unfinished: map[uint16]*delivery{},
	}
	if resumed {
		l.since = s.latest.ended
	}
	m.reach("a resume with a smaller window than is in flight", len(s.awaitedAgain()) > l.window)
	m.reach("a resume in MQTT "+o.version.String(), resumed)
	s.link, s.latest, s.interval, s.floor = l, l, o.interval, min(s.floor, m.after(o.interval))
	w.link, s.narrowed = l, s.narrowed || resumed && l.narrow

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
		client: c, previous: c.last, persistent: persistent, born: e, floor: never,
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
	case !present && l.resumed && l.version != mqtt.V31: // which cannot tell
		fail(lost, "the session of %s is gone", s.client.name)
	}
	m.confirm(l.connected)
	s.floor = never
}

// disconnect sends a DISCONNECT. In MQTT 5 it may ask for the will, or set a new interval.
func (m *model) disconnect(l *link, withWill bool, interval *int) {
	var p mqtt.Disconnect
	s := l.session
	next := s.interval
	if withWill = withWill && l.version == mqtt.V5; withWill {
		p.Reason = mqtt.DisconnectWithWill
	}
	if interval != nil && l.version == mqtt.V5 && s.interval > 0 {
		next, p.Properties = *interval, mqtttest.Int(mqtt.SessionExpiry, wireInterval(*interval))
	}
	m.note("%s → DISCONNECT 0x%02X expiry=%s", s.client.name, uint8(p.Reason), seconds(next))
	l.send(&p)
	e := m.endLink(l, !withWill, next)
	l.wire.expectEnd(false, func() { m.confirm(e) }) // it is committed before the close
}

func wireInterval(seconds int) uint32 {
	if seconds == never {
		return math.MaxUint32
	}
	return uint32(seconds)
}

// endLink is the end of a connection, whose client reads no more.
func (m *model) endLink(l *link, discardWill bool, interval int) *event {
	s := l.session
	l.ended = m.begin(s.client)
	m.round.ended = append(m.round.ended, l)
	s.floor = min(s.floor, m.after(s.interval), m.after(interval))
	s.link, s.interval, s.expires, s.vague = nil, interval, m.after(interval), false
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
	if s.ended == nil || s.ended.doubtful {
		s.ended = e
	}
	for _, sub := range s.subscriptions {
		sub.end(e)
	}
}

// expiry returns the event that ends a session whose time has come.
func (m *model) expiry(s *session) *event {
	if s.vague {
		return &event{from: m.moment(), to: never, doubtful: true}
	}
	return m.begin(nil)
}

// interruptSession is the broker going down. It starts again at start.
func (m *model) interruptSession(s *session, how downfall, start int) {
	l := s.latest
	unsure := l.connected.doubtful || l.ended != nil && l.ended.doubtful
	if s.link != nil {
		s.link, s.vague, l.ended = nil, how == halfStopped, m.fact()
		m.round.ended = append(m.round.ended, l)
		if s.expires = min(start+s.interval, never); how != crashed {
			s.expires = m.after(s.interval)
		}
	}
	switch {
	case s.born.doubtful:
		m.endSession(s, s.born)
	case unsure:
		s.expires, s.vague = min(s.expires, s.floor), true
	case s.interval == 0:
		m.endSession(s, m.fact())
	}
	m.reach("an acknowledged message waits through an outage", s.ended == nil && slices.ContainsFunc(s.claims, func(c *claim) bool {
		return c.done == nil && m.owed(s, c)
	}))
}

// idle reports whether the broker is free to send the session anything.
func (s *session) idle() bool { return s.link != nil && len(s.link.unfinished) == 0 }

func (s *session) weight() (n int) {
	for _, c := range s.claims {
		if c.done == nil && c.scan == nil && c.message.qos > 0 {
			n += c.message.size
		}
	}
	return n
}
