package mqtt

// Auth is an AUTH packet, which only MQTT 5 has.
type Auth struct {
	Reason     Reason
	Properties Properties
}

// Decode parses packet, whose header is h.
func (p *Auth) Decode(v Version, h Header, packet []byte) error {
	var r reader
	r.open(v, h, packet)
	p.Reason, p.Properties = r.outcome(v, AUTH)
	if _, ok := p.Properties.Get(AuthMethod); !ok && h.Size > h.Len {
		r.fail(ProtocolError, "AUTH has no Authentication Method")
	}
	return r.close(AUTH)
}

// Append appends the packet to dst.
func (p *Auth) Append(dst []byte) []byte {
	return appendPacket(dst, AUTH, appendOutcome(nil, V5, p.Reason, p.Properties))
}
