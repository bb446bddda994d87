package mqtt

// Connect is a CONNECT packet.
type Connect struct {
	Version    Version
	CleanStart bool
	// KeepAlive is in seconds; 0 turns it off.
	KeepAlive  uint16
	Properties Properties
	ClientID   string
	Will       *Will
	// Username and Password are nil when absent, which differs from empty.
	Username, Password []byte
	// Bridge is the top bit of the protocol level, with which a broker's bridge announces itself in MQTT 3.1 and 3.1.1. It
	// is no part of the specifications, but Mosquitto and others set it. MQTT 5 has subscription options in its place.
	Bridge bool
}

// Will is the will message of a CONNECT.
type Will struct {
	Topic, Payload []byte
	QoS            QoS
	Retain         bool
	Properties     Properties
}

const (
	flagReserved   = 0x01
	flagCleanStart = 0x02
	flagWill       = 0x04
	flagWillQoS    = 0x18
	flagWillRetain = 0x20
	flagPassword   = 0x40
	flagUsername   = 0x80
)

// levelBridge is the bit of the protocol level that stands for Connect.Bridge.
const levelBridge = 0x80

func protocolName(v Version) string {
	if v == V31 {
		return "MQIsdp"
	}
	return "MQTT"
}

// ConnectVersion returns the version declared by a CONNECT that may be incomplete, or
// 0 if body ends too soon. The body is what follows the fixed header.
func ConnectVersion(body []byte) (Version, error) {
	r := reader{b: body}
	if len(body) >= 2 && r.uint16("") > uint16(len(protocolName(V31))) {
		return 0, malformed("the protocol name is not MQTT")
	}
	r.b = body
	name, v := string(r.binary("protocol name")), Version(r.byte("protocol level"))
	if v == levelBridge|V31 || v == levelBridge|V311 {
		v &^= levelBridge
	}
	switch {
	case r.err != nil:
		return 0, nil //nolint:nilerr // the rest has yet to arrive
	case name != protocolName(V31) && name != protocolName(V5):
		return 0, malformed("the protocol name is %q, not MQTT", name)
	case v < V31 || v > V5 || name != protocolName(v):
		return 0, errorf(UnsupportedProtocolVersion, "there is no %s protocol level %d", name, uint8(v))
	}
	return v, nil
}

// Decode parses packet, whose header is h. After an error, Version and ClientID are set
// if the packet got that far.
func (p *Connect) Decode(h Header, packet []byte) error {
	v, err := ConnectVersion(packet[h.Len:h.Size])
	*p = Connect{Version: v}
	if err != nil {
		return err
	}
	if v == 0 {
		return malformed("the packet ends inside the protocol name or level")
	}
	var r reader
	r.open(v, h, packet)
	r.take(2+len(protocolName(v)), "protocol name")
	p.Bridge = r.byte("protocol level")&levelBridge != 0
	flags := r.byte("connect flags")
	p.CleanStart = flags&flagCleanStart != 0
	p.KeepAlive = r.uint16("keep alive")
	p.Properties = r.properties(v, inConnect)
	id := r.text("client identifier")
	if r.err == nil {
		p.ClientID = string(id)
	}
	r.checkConnectFlags(v, flags)
	if flags&flagWill != 0 {
		p.Will = r.will(v, flags)
	}
	// MQTT 3.1 allows the packet to end even though a flag announces a user name or password.
	if flags&flagUsername != 0 && (v != V31 || len(r.b) > 0) {
		p.Username = r.text("user name")
	}
	if flags&flagPassword != 0 && (v != V31 || len(r.b) > 0) {
		p.Password = r.binary("password")
	}
	return r.close(CONNECT)
}

func (r *reader) checkConnectFlags(v Version, flags byte) {
	switch {
	case flags&flagWill != 0 && flags&flagWillQoS == flagWillQoS: // [MQTT-3.1.2-12]
		r.fail(MalformedPacket, "the will has QoS 3")
	case v == V31: // MQTT 3.1 has no rule for unused bits
	case flags&flagReserved != 0: // [MQTT-3.1.2-3]
		r.fail(MalformedPacket, "the reserved connect flag is set")
	case flags&flagWill == 0 && flags&(flagWillQoS|flagWillRetain) != 0: // [MQTT-3.1.2-11], [MQTT-3.1.2-13]
		r.fail(MalformedPacket, "will QoS or will retain is set without a will")
	case v == V311 && flags&(flagUsername|flagPassword) == flagPassword: // 3.1.1 [MQTT-3.1.2-22]
		r.fail(MalformedPacket, "there is a password without a user name")
	}
}

func (r *reader) will(v Version, flags byte) *Will {
	w := &Will{QoS: QoS(flags & flagWillQoS >> 3), Retain: flags&flagWillRetain != 0}
	w.Properties = r.properties(v, inWill)
	if w.Topic = r.topic("will topic"); len(w.Topic) == 0 {
		r.fail(TopicNameInvalid, "the will topic is empty")
	}
	w.Payload = r.binary("will payload")
	return w
}

// Append appends the packet to dst.
func (p *Connect) Append(dst []byte) []byte {
	flags := bit(p.CleanStart, flagCleanStart) | bit(p.Username != nil, flagUsername) | bit(p.Password != nil, flagPassword)
	if w := p.Will; w != nil {
		flags |= flagWill | byte(w.QoS)<<3 | bit(w.Retain, flagWillRetain)
	}
	b := append(appendField(nil, protocolName(p.Version)), byte(p.Version)|bit(p.Bridge && p.Version != V5, levelBridge), flags)
	b = appendField(p.Properties.appendTo(appendUint16(b, p.KeepAlive), p.Version), p.ClientID)
	if w := p.Will; w != nil {
		b = appendField(appendField(w.Properties.appendTo(b, p.Version), w.Topic), w.Payload)
	}
	if p.Username != nil {
		b = appendField(b, p.Username)
	}
	if p.Password != nil {
		b = appendField(b, p.Password)
	}
	return appendPacket(dst, CONNECT, b)
}
