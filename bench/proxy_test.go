package bench

import (
	"io"
	"net"
	"slices"
	"sync"
	"testing"

	"github.com/weirmq/weir/core/mqtt"
)

// fault rewrites a packet on its way from the broker, or ends the connection by returning hangUp.
// The proxy calls it for one packet at a time. link numbers the connections.
type fault func(link int, h mqtt.Header, packet []byte) []byte

var hangUp = []byte("hang up")

// startFaultyProxy starts a proxy that applies a fault to the broker's packets, and returns the
// proxy's address.
func startFaultyProxy(t *testing.T, broker string, f fault) string {
	t.Helper()
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { _ = ln.Close() })
	var mu sync.Mutex
	relay := func(link int, client, server net.Conn) {
		defer client.Close()
		for r := mqtt.NewReader(server, 4096); ; {
			h, packet, err := r.Next()
			if err != nil {
				return
			}
			mu.Lock()
			packet = f(link, h, slices.Clone(packet))
			mu.Unlock()
			if slices.Equal(packet, hangUp) {
				return
			}
			_, _ = client.Write(packet)
		}
	}
	go func() {
		for link := 0; ; link++ {
			client, err := ln.Accept()
			if err != nil {
				return
			}
			if server, err := net.Dial("tcp", broker); err == nil {
				go relay(link, client, server)
				go func() {
					_, _ = io.Copy(server, client)
					_ = server.Close()
				}()
			}
		}
	}()
	return ln.Addr().String()
}

// among changes the packets of type t whose numbers are from first to last. Packets are numbered
// from 1, across all connections.
func among(t mqtt.Type, first, last int, change func([]byte) []byte) fault {
	var n int
	return func(_ int, h mqtt.Header, packet []byte) []byte {
		if h.Type == t {
			n++
			if first <= n && n <= last {
				return change(packet)
			}
		}
		return packet
	}
}

func nth(t mqtt.Type, n int, change func([]byte) []byte) fault { return among(t, n, n, change) }

func every(t mqtt.Type, change func([]byte) []byte) fault { return among(t, 1, 1<<30, change) }

func drop([]byte) []byte          { return nil }
func double(packet []byte) []byte { return append(packet, packet...) }

func with(replacement []byte) func([]byte) []byte {
	return func([]byte) []byte { return replacement }
}

// swap delays the first delivery until after the next delivery on the same connection.
func swap() fault {
	var held []byte
	holder := -1
	return func(link int, h mqtt.Header, packet []byte) []byte {
		switch {
		case h.Type == mqtt.PUBLISH && holder < 0:
			held, holder, packet = packet, link, nil
		case h.Type == mqtt.PUBLISH && link == holder:
			held, packet = nil, append(packet, held...)
		}
		return packet
	}
}

func limit(id mqtt.PropertyID, value uint32) fault {
	return every(mqtt.CONNACK, with((&mqtt.Connack{Properties: mqtt.Properties{}.AddInt(id, value)}).Append(nil, mqtt.V5)))
}
