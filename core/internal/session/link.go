package session

import (
	"math"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// Link is the sending side of one connection: what the client asked for in its CONNECT,
// and the bytes on their way to it. None of it outlasts the connection.
type Link struct {
	Output
	// Sent counts PUBLISH packets and Replied the others, for the owner to read and reset.
	Sent, Replied uint32

	// MaxPacket, Window and MaxAlias are the client's Maximum Packet Size, Receive Maximum
	// and Topic Alias Maximum, within the broker's own limits.
	MaxPacket        uint32
	Window, MaxAlias uint16
	Version          mqtt.Version

	dirty      bool
	overflowed bool
	// paced and replies are how far queued messages, and control packets, are ahead of
	// the socket. Each has its own count so that a flood of QoS 0 starves neither.
	paced, replies int32
	open           int32 // inbound QoS 2 exchanges begun on this link
	// timed, unless 0, is that of a message which ends timedAhead bytes into the output.
	timed      uint32
	timedAhead int32
	account    Account
	aliases    map[string]uint16
}

// maxAliased bounds the memory of the alias table.
const maxAliased = 256

// ClearDirty notes that the owner is acting on a Flush; the next change asks for another.
func (l *Link) ClearDirty() { l.dirty = false }

// Wrote drops n bytes that have been written. If that ends a timed message, it returns its Timed.
func (l *Link) Wrote(n int) (timed uint32) {
	l.Advance(n)
	l.paced, l.replies = less(l.paced, n), less(l.replies, n)
	if l.timedAhead = less(l.timedAhead, n); l.timedAhead == 0 {
		timed, l.timed = l.timed, 0
	}
	return timed
}

func less(count int32, n int) int32 { return int32(max(int(count)-n, 0)) }

// Close drops what is left, and gives it back to the budget.
func (l *Link) Close(b *Budget) {
	l.Advance(l.Len())
	l.account.Set(b, 0)
	l.account.setWindow(b, 0)
}

// Charged returns what the receiver was charged for, after the last write.
func (l *Link) Charged() int { return int(l.account.charged) }

// OverShare reports whether the budget is nearly used up, and the receiver has more than its share.
func (l *Link) OverShare(b *Budget) bool { return b.scarce() && int64(l.account.charged) > b.share() }

// Replies returns by how many bytes control packets are ahead of the socket. They are never
// shed, so the owner must stop reading from a client that lets them pile up.
func (l *Link) Replies() int { return int(l.replies) }

// Reply appends an encoded control packet.
func (l *Link) Reply(packet []byte) {
	l.write(packet)
	l.replies += int32(len(packet))
	l.Replied++
}

// Ack appends a PUBACK, PUBREC, PUBREL or PUBCOMP without properties.
func (l *Link) Ack(t mqtt.Type, id uint16, reason mqtt.Reason) {
	const maxSize = 5
	c, ack := l.reserve(maxSize), mqtt.Ack{Type: t, ID: id, Reason: reason}
	l.extend(c, ack.Append(c.buf, l.Version))
	l.replies += 4
	l.Replied++
}

// attempt is what differs between sendings of one entry.
type attempt struct {
	id  uint16
	dup bool
}

// publish appends a PUBLISH. It reports false if the client would refuse it for its size,
// in which case the message counts as delivered [MQTT-3.1.2-25].
func (l *Link) publish(m *store.Message, t *store.DeliveryOptions, a attempt, now store.Time) bool {
	var p mqtt.Publish // a literal would be built apart and copied, which stalls the processor
	p.Topic, p.Payload, p.Properties = m.Topic, m.Payload, m.Properties
	p.ID, p.QoS, p.Retain, p.Dup = a.id, t.QoS, t.Retain, a.dup
	if l.Version == mqtt.V5 && (m.ExpiresAt != 0 || len(t.IDs) > 0 || l.MaxAlias > 0) {
		return l.publishWithProperties(p, m, t, now)
	}
	return l.encode(&p, m)
}

func (l *Link) publishWithProperties(p mqtt.Publish, m *store.Message, t *store.DeliveryOptions, now store.Time) bool {
	p.Properties = ownProperties(append(make([]byte, 0, 512), m.Properties...), m, t, now)
	if l.MaxAlias == 0 || p.Dup || len(m.Topic) > maxAliased {
		return l.encode(&p, m)
	}
	aliased := p
	alias, known := l.aliases[string(m.Topic)]
	if known {
		aliased.Topic = nil
	} else if alias = uint16(len(l.aliases) + 1); len(l.aliases) == int(l.MaxAlias) {
		return l.encode(&p, m)
	}
	aliased.Properties = p.Properties.AddInt(mqtt.TopicAlias, uint32(alias))
	if !l.encode(&aliased, m) {
		return l.encode(&p, m)
	}
	if !known {
		if l.aliases == nil {
			l.aliases = map[string]uint16{}
		}
		l.aliases[string(m.Topic)] = alias
	}
	return true
}

// ownProperties appends the properties that depend on the receiver and the time.
func ownProperties(props mqtt.Properties, m *store.Message, t *store.DeliveryOptions, now store.Time) mqtt.Properties {
	if m.ExpiresAt != 0 { // [MQTT-3.3.2-6]
		props = props.AddInt(mqtt.MessageExpiry, uint32(min(max(m.ExpiresAt-now+999, 0)/1000, 1<<32-1)))
	}
	for _, id := range t.IDs { // [MQTT-3.3.4-4]
		props = props.AddInt(mqtt.SubscriptionID, id)
	}
	return props
}

// fits reports whether publish would send the message.
func (l *Link) fits(m *store.Message, t *store.DeliveryOptions) bool {
	p := mqtt.Publish{Topic: m.Topic, Payload: m.Payload, QoS: t.QoS}
	p.Properties = ownProperties(append(make([]byte, 0, 512), m.Properties...), m, t, 0)
	return p.Size(l.Version) <= int(l.MaxPacket)
}

// minShared is the size from which pointing at a payload costs less than copying it.
const minShared = 1 << 10

// PrepareFanout prepares m for so many outputs, and returns about how many bytes that will take.
func PrepareFanout(m *store.Message, outputs int) int {
	if outputs < 2 || len(m.Payload) < minShared || outputs*len(m.Payload) < 2*store.LargeMessage {
		return outputs * m.Size()
	}
	m.Keep()
	return len(m.Payload) + outputs*(m.Size()-len(m.Payload)+headSize)
}

func (l *Link) encode(p *mqtt.Publish, m *store.Message) bool {
	size := p.Size(l.Version)
	if size > int(l.MaxPacket) {
		return false
	}
	l.Sent++
	if m.SampledAt != 0 && l.timed == 0 && !p.Dup {
		l.timed, l.timedAhead = m.SampledAt, int32(min(l.Len()+size, math.MaxInt32))
	}
	if size <= chunkSizes[0]/4 {
		c := l.reserve(size)
		l.extend(c, p.Append(c.buf, l.Version))
		return true
	}
	c := l.reserve(size - len(p.Payload))
	l.extend(c, p.AppendHead(c.buf, l.Version))
	if len(m.Payload) >= minShared && m.Kept() {
		l.share(m.Keep())
	} else {
		l.write(m.Payload)
	}
	return true
}
