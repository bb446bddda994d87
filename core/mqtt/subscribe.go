package mqtt

// RetainHandling says when a subscription is sent the retained messages.
type RetainHandling uint8

// The values of the Retain Handling option.
const (
	SendRetained RetainHandling = iota
	SendRetainedIfNew
	SendNoRetained
)

// Subscription is one filter of a SUBSCRIBE with its options. In MQTT 3.x, the only option is QoS.
type Subscription struct {
	Filter            string
	QoS               QoS
	NoLocal           bool
	RetainAsPublished bool
	RetainHandling    RetainHandling
}

const (
	optionQoS               = 0x03
	optionNoLocal           = 0x04
	optionRetainAsPublished = 0x08
	optionRetainHandling    = 0x30
	optionReserved          = 0xC0
)

// Subscribe is a SUBSCRIBE packet.
type Subscribe struct {
	ID            uint16
	Properties    Properties
	Subscriptions []Subscription
}

// Decode parses packet, whose header is h.
func (p *Subscribe) Decode(v Version, h Header, packet []byte) error {
	var r reader
	r.open(v, h, packet)
	*p = Subscribe{ID: r.packetID(SUBSCRIBE), Properties: r.properties(v, inSubscribe)}
	if len(r.b) == 0 { // [MQTT-3.8.3-2]
		r.fail(ProtocolError, "SUBSCRIBE has no topic filter")
	}
	for len(r.b) > 0 {
		p.Subscriptions = append(p.Subscriptions, r.subscription(v))
		r.limitFilters(len(p.Subscriptions))
	}
	return r.err
}

// maxFilters limits the filters in one packet, and so the memory and the time that handling the
// packet can take.
const maxFilters = 1 << 16

func (r *reader) limitFilters(n int) {
	if n > maxFilters {
		r.fail(QuotaExceeded, "a packet may have at most %d topic filters", maxFilters)
	}
}

func (r *reader) subscription(v Version) Subscription {
	filter, options := r.filter(), r.byte("subscription options")
	if v == V31 {
		options &= optionQoS
	}
	s := Subscription{
		Filter:            filter,
		QoS:               QoS(options & optionQoS),
		NoLocal:           options&optionNoLocal != 0,
		RetainAsPublished: options&optionRetainAsPublished != 0,
		RetainHandling:    RetainHandling(options & optionRetainHandling >> 4),
	}
	switch _, _, shared := SplitShared(filter); {
	case options&optionReserved != 0 || v == V311 && options&^optionQoS != 0: // [MQTT-3.8.3-5]
		r.fail(MalformedPacket, "the subscription options have reserved bits set")
	case s.QoS > 2:
		r.fail(ProtocolError, "a subscription asks for QoS 3")
	case s.RetainHandling > SendNoRetained:
		r.fail(ProtocolError, "a subscription has Retain Handling 3")
	case shared && s.NoLocal: // [MQTT-3.8.3-4]
		r.fail(ProtocolError, "a shared subscription has No Local set")
	}
	return s
}

// Append appends the packet to dst.
func (p *Subscribe) Append(dst []byte, v Version) []byte {
	b := p.Properties.appendTo(appendUint16(nil, p.ID), v)
	for _, s := range p.Subscriptions {
		options := byte(s.QoS)
		if v == V5 {
			options |= bit(s.NoLocal, optionNoLocal) | bit(s.RetainAsPublished, optionRetainAsPublished) | byte(s.RetainHandling)<<4
		}
		b = append(appendField(b, s.Filter), options)
	}
	return appendPacket(dst, SUBSCRIBE, b)
}

// Unsubscribe is an UNSUBSCRIBE packet.
type Unsubscribe struct {
	ID         uint16
	Properties Properties
	Filters    []string
}

// Decode parses packet, whose header is h.
func (p *Unsubscribe) Decode(v Version, h Header, packet []byte) error {
	var r reader
	r.open(v, h, packet)
	*p = Unsubscribe{ID: r.packetID(UNSUBSCRIBE), Properties: r.properties(v, inUnsubscribe)}
	if len(r.b) == 0 { // [MQTT-3.10.3-2]
		r.fail(ProtocolError, "UNSUBSCRIBE has no topic filter")
	}
	for len(r.b) > 0 {
		p.Filters = append(p.Filters, r.filter())
		r.limitFilters(len(p.Filters))
	}
	return r.err
}

// Append appends the packet to dst.
func (p *Unsubscribe) Append(dst []byte, v Version) []byte {
	b := p.Properties.appendTo(appendUint16(nil, p.ID), v)
	for _, filter := range p.Filters {
		b = appendField(b, filter)
	}
	return appendPacket(dst, UNSUBSCRIBE, b)
}

// Suback is a SUBACK or an UNSUBACK packet.
type Suback struct {
	Type       Type
	ID         uint16
	Properties Properties
	// Reasons has one code for each filter. In MQTT 3.x, every failure is encoded as 0x80, and an
	// UNSUBACK has no codes.
	Reasons []Reason
}

// Decode parses packet, whose header is h.
func (p *Suback) Decode(v Version, h Header, packet []byte) error {
	var r reader
	r.open(v, h, packet)
	*p = Suback{Type: h.Type, ID: r.packetID(h.Type), Properties: r.properties(v, 1<<h.Type)}
	for more := v == V5 || h.Type == SUBACK; more; more = len(r.b) > 0 {
		code := r.reason(h.Type)
		if v != V5 && code > UnspecifiedError { // 3.1.1 [MQTT-3.9.3-2]
			r.fail(ProtocolError, "SUBACK has the reserved return code %v", code)
		}
		p.Reasons = append(p.Reasons, code)
	}
	return r.close(h.Type)
}

// Append appends the packet to dst.
func (p *Suback) Append(dst []byte, v Version) []byte {
	b := p.Properties.appendTo(appendUint16(make([]byte, 0, 64), p.ID), v)
	for _, code := range p.Reasons {
		if v == V5 {
			b = append(b, byte(code))
		} else if p.Type == SUBACK {
			b = append(b, byte(min(code, UnspecifiedError)))
		}
	}
	return appendPacket(dst, p.Type, b)
}
