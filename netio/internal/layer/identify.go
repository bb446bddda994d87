package layer

// ProtocolName names a protocol in an error about a client that has connected to the wrong port.
type ProtocolName string

// The protocols that Identify tells apart.
const (
	Unknown ProtocolName = "something else"
	MQTT    ProtocolName = "plain MQTT"
	TLS     ProtocolName = "a TLS handshake"
	PROXY   ProtocolName = "a PROXY protocol header"
	HTTP    ProtocolName = "a plain HTTP or WebSocket request"
)

var prefixes = []struct {
	of     ProtocolName
	starts []string
}{
	{MQTT, []string{"\x10"}},
	{TLS, []string{"\x16\x03"}},
	{PROXY, []string{"PROXY ", "\r\n\r\n"}},
	{HTTP, []string{"GET ", "POST", "PUT ", "HEAD", "OPTI", "DELE", "PATC", "CONN", "TRAC", "PRI "}},
}

// Identify recognizes a protocol from the first bytes of a connection. It reports false if it needs
// more bytes to be sure.
func Identify(p []byte) (s ProtocolName, sure bool) {
	sure = true
	for _, b := range prefixes {
		for _, start := range b.starts {
			if n := min(len(p), len(start)); string(p[:n]) == start[:n] {
				if n == len(start) {
					return b.of, true
				}
				sure = false
			}
		}
	}
	return Unknown, sure
}

// WrongPort explains that a client has spoken the protocol what to a port of the given kind.
func WrongPort(what ProtocolName, kind string) string {
	cure := "make the client use " + kind + ", or another port"
	switch what {
	case PROXY:
		cure = "if it is from your proxy, add the proxy's address to proxy_from"
	case TLS:
		cure = "make the client use ws://, or the listener wss://"
	}
	return string(what) + " came to a " + kind + " port; " + cure
}
