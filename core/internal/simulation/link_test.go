package simulation

import (
	"slices"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// link is one connection, as its client sees it.
type link struct {
	wire             *wire
	session          *session
	version          mqtt.Version
	window           int
	smallPackets     bool // its Maximum Packet Size excludes large messages
	resumed          bool
	connected, ended *event
	since            *event // the end of the session's previous connection
	load             load

	requests    []request
	pendingAcks []pendingAck
	unfinished  map[uint16]*delivery
}

// request is a packet of the client that awaits the broker's answer.
type request struct {
	answer mqtt.Type
	id     uint16
	then   func(mqtttest.Packet)
}

// pendingAck is an acknowledgement that the client has not sent yet.
type pendingAck struct {
	mqtt.Ack
	sent func(refused bool)
}

func (l *link) name() string { return l.session.client.name }

func (l *link) send(p mqtttest.Appender) { l.wire.unsent = p.Append(l.wire.unsent, l.version) }

func (l *link) await(answer mqtt.Type, id uint16, then func(mqtttest.Packet)) {
	l.requests = append(l.requests, request{answer, id, then})
}

func (l *link) queueAck(t mqtt.Type, id uint16, sent func(refused bool)) {
	l.pendingAcks = append(l.pendingAcks, pendingAck{mqtt.Ack{Type: t, ID: id}, sent})
}

// freeID returns the lowest packet id that the client may use, so that ids are reused as soon as possible.
func (l *link) freeID() (id uint16) {
	for id = 1; ; id++ {
		if !slices.ContainsFunc(l.requests, func(r request) bool { return r.id == id }) &&
			!slices.ContainsFunc(l.session.exchanges, func(x *exchange) bool { return x.id == id }) {
			return id
		}
	}
}

// acknowledge sends the i'th pending acknowledgement. If refuse is set, an MQTT 5 client sends it with an error code.
func (m *model) acknowledge(l *link, i int, refuse bool) {
	d := l.pendingAcks[i]
	l.pendingAcks = slices.Delete(l.pendingAcks, i, i+1)
	refuse = refuse && l.version == mqtt.V5 && (d.Type == mqtt.PUBACK || d.Type == mqtt.PUBREC)
	if refuse {
		d.Reason = mqtt.UnspecifiedError
	}
	m.note("%s → %v %d %s", l.name(), d.Type, d.ID, word(refuse, "0x80"))
	l.send(&d.Ack)
	d.sent(refuse)
}

// acknowledgePromptly sends all acknowledgements that are not withheld, and reports whether there were any.
func (m *model) acknowledgePromptly() (did bool) {
	for s := range m.sessions {
		for i, l := 0, s.link; l != nil && i < len(l.pendingAcks); {
			if slices.Contains(s.client.withheld, l.pendingAcks[i].Type) {
				i++
				continue
			}
			m.acknowledge(l, i, false)
			m.round.actions++
			did = true
		}
	}
	return did
}

// receive handles a packet from the broker.
func (m *model) receive(l *link, p mqtttest.Packet) {
	m.note("    %s ← %s", l.name(), describe(p))
	greeted := len(l.requests) == 0 || l.requests[0].answer != mqtt.CONNACK
	switch {
	case p.Type == mqtt.PUBLISH && greeted:
		m.onPublish(l, &p.Publish)
	case p.Type == mqtt.PUBREL && greeted:
		m.onPubrel(l, p)
	case len(l.requests) == 0 || l.requests[0].answer != p.Type || l.requests[0].id != p.ID:
		fail(protocol, "%s did not expect %s", l.name(), p.Text)
	default:
		r := l.requests[0]
		l.requests = l.requests[1:]
		r.then(p)
	}
}
