package layer

// Stranger is a protocol that may come to the wrong port, as an error names it.
type Stranger string

// The protocols that Identify tells apart.
const (
	Unknown Stranger = "something else"
	MQTT    Stranger = "plain MQTT"
	TLS     Stranger = "a TLS handshake"
	PROXY   Stranger = "a PROXY protocol header"
	HTTP    Stranger = "a plain HTTP or WebSocket request"
)

var beginnings = []struct {
	of     Stranger
	starts []string
}{
	{MQTT, []string{"\x10"}},
	{TLS, []string{"\x16\x03"}},
	{PROXY, []string{"PROXY ", "\r\n\r\n"}},
	{HTTP, []string{"GET ", "POST", "PUT ", "HEAD", "OPTI", "DELE", "PATC", "CONN", "TRAC", "PRI "}},
}

// Identify names the protocol with which a connection begins. It reports false if more bytes are
// needed to tell.
func Identify(p []byte) (s Stranger, sure bool) {
	sure = true
	for _, b := range beginnings {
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
