package mqtt

// Publish is a PUBLISH packet.
type Publish struct {
	// Topic is empty if a Topic Alias property replaces it.
	Topic, Payload []byte
	Properties     Properties
	// ID is 0 at QoS 0.
	ID          uint16
	QoS         QoS
	Retain, Dup bool
}

const (
	flagRetain = 0x01
	flagQoS    = 0x06
	flagDup    = 0x08
)

// Decode parses packet, whose header is h.
func (p *Publish) Decode(v Version, h Header, packet []byte) error {
	if p.decodePlain(v, h, packet) {
		return nil
	}
	return p.decode(v, h, packet)
}

// decodePlain is the fast path for a valid packet with an ASCII topic and no properties. It reports
// false for any other packet, which decode must then handle.
func (p *Publish) decodePlain(v Version, h Header, packet []byte) bool {
	body, qos := packet[h.Len:h.Size], QoS(h.Flags&flagQoS>>1)
	if len(body) < 3 || qos > 2 || h.Flags&flagDup != 0 || h.Type != PUBLISH {
		return false
	}
	end := 2 + (int(body[0])<<8 | int(body[1]))
	if end == 2 || end > len(body) || !plainTopic(body[2:end]) {
		return false
	}
	rest, id := body[end:], uint16(0)
	if qos > 0 {
		if len(rest) < 2 || rest[0]|rest[1] == 0 {
			return false
		}
		id, rest = uint16(rest[0])<<8|uint16(rest[1]), rest[2:]
	}
	if v == V5 {
		if len(rest) == 0 || rest[0] != 0 || h.Len-1 != varintLen(len(body)) {
			return false
		}
		rest = rest[1:]
	}
	p.Topic, p.Payload, p.Properties = body[2:end:end], rest, nil
	p.ID, p.QoS, p.Retain, p.Dup = id, qos, h.Flags&flagRetain != 0, false
	return true
}

func (p *Publish) decode(v Version, h Header, packet []byte) error {
	var r reader
	r.open(v, h, packet)
	p.QoS, p.Retain, p.Dup = QoS(h.Flags&flagQoS>>1), h.Flags&flagRetain != 0, h.Flags&flagDup != 0
	if p.QoS > 2 { // [MQTT-3.3.1-4]
		r.fail(MalformedPacket, "PUBLISH has QoS 3")
	}
	if p.Dup && p.QoS == 0 && v != V31 { // [MQTT-3.3.1-2]
		r.fail(MalformedPacket, "PUBLISH has DUP set at QoS 0")
	}
	p.Topic, p.ID = r.topic("topic"), 0
	if p.QoS > 0 {
		p.ID = r.packetID(PUBLISH)
	}
	p.Properties = r.properties(v, inPublish)
	if len(p.Topic) == 0 && p.Properties.Int(TopicAlias, 0) == 0 {
		r.fail(ProtocolError, "PUBLISH has an empty topic and no topic alias")
	}
	p.Payload = r.b
	return r.err
}

func (p *Publish) remaining(v Version) int {
	n := 2 + len(p.Topic) + len(p.Payload)
	if p.QoS > 0 {
		n += 2
	}
	if v == V5 {
		n += varintLen(len(p.Properties)) + len(p.Properties)
	}
	return n
}

// Size returns the length of the encoded packet.
func (p *Publish) Size(v Version) int {
	n := p.remaining(v)
	return 1 + varintLen(n) + n
}

// AppendHead appends the packet without its payload. The caller must send the payload next.
func (p *Publish) AppendHead(dst []byte, v Version) []byte {
	dst = append(dst, byte(PUBLISH)<<4|bit(p.Dup, flagDup)|byte(p.QoS)<<1|bit(p.Retain, flagRetain))
	dst = appendField(appendVarint(dst, p.remaining(v)), p.Topic)
	if p.QoS > 0 {
		dst = appendUint16(dst, p.ID)
	}
	return p.Properties.appendTo(dst, v)
}

// Append appends the packet to dst.
func (p *Publish) Append(dst []byte, v Version) []byte {
	return append(p.AppendHead(dst, v), p.Payload...)
}

// Ack is a PUBACK, PUBREC, PUBREL or PUBCOMP packet.
type Ack struct {
	Type       Type
	ID         uint16
	Reason     Reason
	Properties Properties
}

// Decode parses packet, whose header is h.
func (p *Ack) Decode(v Version, h Header, packet []byte) error {
	if h.Size == 4 && h.Len == 2 && h.Type >= PUBACK && h.Type <= PUBCOMP && h.Flags == h.Type.flags() && packet[2]|packet[3] != 0 {
		p.Type, p.ID, p.Reason, p.Properties = h.Type, uint16(packet[2])<<8|uint16(packet[3]), Success, nil
		return nil
	}
	var r reader
	r.open(v, h, packet)
	p.Type, p.ID = h.Type, r.packetID(h.Type)
	p.Reason, p.Properties = r.outcome(v, h.Type)
	return r.close(h.Type)
}

// Append appends the packet to dst.
func (p *Ack) Append(dst []byte, v Version) []byte {
	if v != V5 || p.Reason == Success && len(p.Properties) == 0 {
		return append(dst, byte(p.Type)<<4|p.Type.flags(), 2, byte(p.ID>>8), byte(p.ID))
	}
	return appendPacket(dst, p.Type, appendOutcome(appendUint16(nil, p.ID), v, p.Reason, p.Properties))
}
