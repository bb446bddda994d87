package session

import (
	"math"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// Link is the sending side of one connection: the limits that the client set in its CONNECT, and the bytes that wait
// to be written to it. Nothing in a Link outlives the connection.
type Link struct {
	Output
	// Sent counts PUBLISH packets, and Replied counts all other packets. The host reads and resets both.
	Sent, Replied uint32

	// MaxPacket, Window and MaxAlias are the client's Maximum Packet Size, Receive Maximum and Topic Alias Maximum,
	// capped at the broker's own limits.
	MaxPacket        uint32
	Window, MaxAlias uint16
	Version          mqtt.Version

	// dirty is set from a call of Host.Flush until ClearDirty. overflowed is set after an Overflow.
	dirty      bool
	overflowed bool
	backedUp   bool // see SetBackedUp
	// paced counts the bytes of queued messages that are not yet written to the socket, and replies does the same for
	// control packets. They are counted apart from the output's length so that a flood of QoS 0 messages starves
	// neither.
	paced, replies int32
	unreleased     int32 // inbound QoS 2 messages of this connection that await their PUBREL
	// sampledAt, unless 0, is the Message.SampledAt of a latency sample that ends sampleEnd bytes into the output.
	sampledAt uint32
	sampleEnd int32
	account   Account
	extra     *linkExtra
}

// linkExtra holds the fields that few connections need. It is allocated on first use, so that a Link stays small.
type linkExtra struct {
	aliases map[string]uint16
	// consumer is set if the link is that of a durable consumer; see consumer.go.
	consumer bool
	intake   *Intake // nil unless the session is a member of a shared subscription group
	// inserted is the chunk with the last control packet, if that has overtaken messages and is not yet written.
	// insertedEnd is then the number of unwritten bytes up to the end of that chunk, and insertedBytes is the size of the
	// control packets that end there without a message between them.
	inserted                   *chunk
	insertedEnd, insertedBytes int
}

func (l *Link) ensureExtra() *linkExtra {
	if l.extra == nil {
		l.extra = new(linkExtra)
	}
	return l.extra
}

func (l *Link) intake() *Intake {
	if l.extra == nil {
		return nil
	}
	return l.extra.intake
}

// maxAliasedTopic is the length of the longest topic that gets an alias. It bounds the memory of the alias table.
const maxAliasedTopic = 256

// ClearDirty records that the host is handling a Flush, so that the next change calls Host.Flush again.
func (l *Link) ClearDirty() { l.dirty = false }

// Wrote removes n bytes that were written to the socket from the output. If they complete a message that is a latency
// sample, Wrote returns that message's SampledAt, and otherwise 0.
func (l *Link) Wrote(n int) (sampledAt uint32) {
	l.Advance(n)
	if x := l.extra; x != nil && x.inserted != nil {
		x.insertedEnd -= n
		if x.insertedEnd <= 0 {
			x.inserted = nil
		}
	}
	l.paced, l.replies = subtractToZero(l.paced, n), subtractToZero(l.replies, n)
	l.sampleEnd = subtractToZero(l.sampleEnd, n)
	if l.sampleEnd == 0 {
		sampledAt, l.sampledAt = l.sampledAt, 0
	}
	return sampledAt
}

func subtractToZero(count int32, n int) int32 { return int32(max(int(count)-n, 0)) }

// Close discards the unwritten output and releases the link's charge on the budget.
func (l *Link) Close(b *Budget) {
	l.Wrote(l.Len())
	l.account.Set(b, 0)
	l.account.setWindow(b, 0)
}

// Charged returns the bytes that the budget was charged for this client after the last write.
func (l *Link) Charged() int { return int(l.account.charged) }

// OverShare reports whether three quarters of the budget are used and this client uses more than its fair share.
func (l *Link) OverShare(b *Budget) bool {
	return b.threeQuartersUsed() && int64(l.account.charged) > b.fairShare()
}

// Replies returns the bytes of control packets that are not yet written to the socket. Control packets are never
// shed, so the host must stop reading from a client that lets them pile up.
func (l *Link) Replies() int { return int(l.replies) }

// Reply queues an encoded control packet.
func (l *Link) Reply(packet []byte) {
	if !l.backedUp || !mayOvertake(mqtt.Type(packet[0]>>4)) || !l.overtake(packet) {
		l.write(packet)
		l.keepOrder()
	}
	l.replies += int32(len(packet))
	l.Replied++
}

// Ack queues a PUBACK, PUBREC, PUBREL or PUBCOMP without properties.
func (l *Link) Ack(t mqtt.Type, id uint16, reason mqtt.Reason) {
	const maxSize = 5
	ack := mqtt.Ack{Type: t, ID: id, Reason: reason}
	if !l.backedUp || !l.overtake(ack.Append(make([]byte, 0, maxSize), l.Version)) {
		c := l.reserve(maxSize)
		l.extend(c, ack.Append(c.buf, l.Version))
		l.keepOrder()
	}
	l.replies += 4
	l.Replied++
}

// attempt holds the fields of a PUBLISH that depend on the transmission, not on the entry.
type attempt struct {
	id  uint16
	dup bool
	seq uint64 // the entry's Seq, or 0 if it is not stored
}

// publish appends a PUBLISH. It reports false, and appends nothing, if the packet exceeds the client's Maximum Packet
// Size. The message then counts as delivered [MQTT-3.1.2-25].
func (l *Link) publish(m *store.Message, opts *store.DeliveryOptions, a attempt, now store.Time) bool {
	// A composite literal would be built in a temporary and then copied, which stalls the processor.
	var p mqtt.Publish
	p.Topic, p.Payload, p.Properties = m.Topic, m.Payload, m.Properties
	p.ID, p.QoS, p.Retain, p.Dup = a.id, opts.QoS, opts.Retain, a.dup
	if l.isConsumer() {
		l.appendEnvelope(m, a.seq)
	}
	if l.Version == mqtt.V5 && (m.ExpiresAt != 0 || len(opts.IDs) > 0 || l.MaxAlias > 0) {
		return l.publishWithProperties(p, m, opts, now)
	}
	return l.encode(&p, m)
}

func (l *Link) publishWithProperties(p mqtt.Publish, m *store.Message, opts *store.DeliveryOptions, now store.Time) bool {
	p.Properties = receiverProperties(append(make([]byte, 0, 512), m.Properties...), m, opts, now)
	if l.MaxAlias == 0 || p.Dup || len(m.Topic) > maxAliasedTopic {
		return l.encode(&p, m)
	}
	aliased, extra := p, l.ensureExtra()
	alias, known := extra.aliases[string(m.Topic)]
	if known {
		aliased.Topic = nil
	} else {
		if len(extra.aliases) == int(l.MaxAlias) {
			return l.encode(&p, m)
		}
		alias = uint16(len(extra.aliases) + 1)
	}
	aliased.Properties = p.Properties.AddInt(mqtt.TopicAlias, uint32(alias))
	if !l.encode(&aliased, m) {
		return l.encode(&p, m)
	}
	if !known {
		if extra.aliases == nil {
			extra.aliases = map[string]uint16{}
		}
		extra.aliases[string(m.Topic)] = alias
	}
	return true
}

// receiverProperties appends the properties that depend on the receiver or on the time.
func receiverProperties(props mqtt.Properties, m *store.Message, opts *store.DeliveryOptions, now store.Time) mqtt.Properties {
	if m.ExpiresAt != 0 { // [MQTT-3.3.2-6]
		props = props.AddInt(mqtt.MessageExpiry, uint32(min(max(m.ExpiresAt-now+999, 0)/1000, 1<<32-1)))
	}
	for _, id := range opts.IDs { // [MQTT-3.3.4-4]
		props = props.AddInt(mqtt.SubscriptionID, id)
	}
	return props
}

// fits reports whether the message is within the client's Maximum Packet Size, so that publish would send it.
func (l *Link) fits(m *store.Message, opts *store.DeliveryOptions) bool {
	const maxOverhead, maxPerID = 32, 5 // the header, the lengths, the packet id and the expiry interval; one identifier
	if m.Size()+maxOverhead+maxPerID*len(opts.IDs) <= int(l.MaxPacket) {
		return true
	}
	p := mqtt.Publish{Topic: m.Topic, Payload: m.Payload, QoS: opts.QoS}
	p.Properties = receiverProperties(append(make([]byte, 0, 512), m.Properties...), m, opts, 0)
	return p.Size(l.Version) <= int(l.MaxPacket)
}

// minSharedPayload is the payload size from which an output refers to a payload, since that is cheaper than a copy.
const minSharedPayload = 1 << 10

// PrepareFanout prepares m to be sent to the given number of outputs. If copies of the payload would be expensive, it
// keeps m, so that the outputs share one payload. It returns roughly how much memory the outputs will need.
func PrepareFanout(m *store.Message, outputs int) int {
	if outputs < 2 || len(m.Payload) < minSharedPayload || outputs*len(m.Payload) < 2*store.LargeMessage {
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
	if m.SampledAt != 0 && l.sampledAt == 0 && !p.Dup {
		l.sampledAt, l.sampleEnd = m.SampledAt, int32(min(l.Len()+size, math.MaxInt32))
	}
	if size <= chunkSizes[0]/4 {
		c := l.reserve(size)
		l.extend(c, p.Append(c.buf, l.Version))
		return true
	}
	c := l.reserve(size - len(p.Payload))
	l.extend(c, p.AppendHead(c.buf, l.Version))
	if len(m.Payload) >= minSharedPayload && m.Kept() {
		l.appendShared(m.Keep())
	} else {
		l.write(m.Payload)
	}
	return true
}
