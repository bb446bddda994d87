package mqtt

// Disconnect is a DISCONNECT packet.
type Disconnect struct {
	Reason     Reason
	Properties Properties
}

// Decode parses packet, whose header is h.
func (p *Disconnect) Decode(v Version, h Header, packet []byte) error {
	var r reader
	r.open(v, h, packet)
	p.Reason, p.Properties = r.outcome(v, DISCONNECT)
	return r.close(DISCONNECT)
}

// Append appends the packet to dst.
func (p *Disconnect) Append(dst []byte, v Version) []byte {
	return appendPacket(dst, DISCONNECT, appendOutcome(nil, v, p.Reason, p.Properties))
}
