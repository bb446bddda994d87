package broker

import (
	"bytes"
	"fmt"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/mqtt"
)

// otherProtocols lists the first bytes of protocols that are often sent to an MQTT port by mistake, so that the log can
// name them. The alternatives in starts are separated by commas.
var otherProtocols = []struct{ name, starts, cure string }{
	{"a TLS handshake", "\x16\x03", "turn TLS off in the client, or use a tls:// listener"},
	{"a PROXY protocol header", "PROXY ,\r\n\r\n", "if it is from your proxy, add the proxy's address to proxy_from"},
	{"an HTTP or WebSocket request", "GET ,POST,PUT ,HEAD,OPTI,DELE,PATC,CONN,TRAC,PRI ", "WebSocket needs a ws:// or wss:// listener"},
}

// checkFirstBytes reports whether the first bytes of a connection, however few, can be the start of a CONNECT of an
// acceptable size. If not, it ends the connection.
func (c *conn) checkFirstBytes(h mqtt.Header, p []byte) bool {
	if first := mqtt.Type(p[0] >> 4); first != mqtt.CONNECT || p[0] == 0x16 {
		for _, s := range otherProtocols {
			for start := range bytes.SplitSeq([]byte(s.starts), []byte(",")) {
				if bytes.HasPrefix(p, start) {
					c.fail(incident.BadPacket, 0, s.name+" came to a plain MQTT port; "+s.cure)
					return false
				}
			}
		}
		if first != mqtt.CONNECT { // [MQTT-3.1.0-1]
			c.fail(incident.BadPacket, 0, fmt.Sprintf("the first packet is %v, not CONNECT", first))
			return false
		}
	}
	if limit := c.packetLimit(); h.Size > limit {
		c.link.Version, _ = mqtt.ConnectVersion(p[h.Len:])
		c.link.MaxPacket = mqtt.MaxPacketSize
		c.fail(incident.PacketTooLarge, mqtt.PacketTooLarge, tooLarge(h, limit))
		return false
	}
	return true
}

// explainMissingConnect says why a connection has timed out before its CONNECT. If the handshake of a PROXY, TLS or
// WebSocket layer is not over, that layer names the step that is missing.
func (c *conn) explainMissingConnect() string {
	why := fmt.Sprintf("no complete CONNECT came within %v", c.timeout())
	if layer, ok := c.nc.(interface{ PendingStep() string }); ok {
		if step := layer.PendingStep(); step != "" {
			why += ": " + step
		}
	}
	return why
}
