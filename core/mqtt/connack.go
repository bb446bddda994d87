package mqtt

import "slices"

// Connack is a CONNACK packet.
type Connack struct {
	SessionPresent bool
	// In MQTT 3.x, Reason is translated to and from the return code. A reason that has no return
	// code is encoded as "server unavailable".
	Reason     Reason
	Properties Properties
}

// returnCodes lists the reason for each return code of 3.x.
var returnCodes = []Reason{
	Success, UnsupportedProtocolVersion, ClientIDNotValid, ServerUnavailable, BadUserNameOrPassword, NotAuthorized,
}

// Decode parses packet, whose header is h.
func (p *Connack) Decode(v Version, h Header, packet []byte) error {
	var r reader
	r.open(v, h, packet)
	flags := r.byte("acknowledge flags")
	if flags > 1 && v != V31 { // [MQTT-3.2.2-1]
		r.fail(MalformedPacket, "CONNACK has reserved flags set")
	}
	*p = Connack{SessionPresent: flags == 1 && v != V31}
	if v == V5 {
		p.Reason, p.Properties = r.reason(CONNACK), r.properties(v, inConnack)
	} else if code := int(r.byte("return code")); code < len(returnCodes) {
		p.Reason = returnCodes[code]
	} else {
		r.fail(ProtocolError, "CONNACK has the reserved return code %d", code)
	}
	return r.close(CONNACK)
}

// Append appends the packet to dst.
func (p *Connack) Append(dst []byte, v Version) []byte {
	code := int(p.Reason)
	if v != V5 {
		if code = slices.Index(returnCodes, p.Reason); code < 0 {
			code = slices.Index(returnCodes, ServerUnavailable)
		}
	}
	b := append(make([]byte, 0, 64), bit(p.SessionPresent && v != V31, 1), byte(code))
	return appendPacket(dst, CONNACK, p.Properties.appendTo(b, v))
}
