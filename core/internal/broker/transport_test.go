package broker

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/gobwas/ws"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// runOver runs a test over one transport, on both socket drivers.
func runOver(t *testing.T, transport string, test func(*world)) {
	t.Helper()
	for _, driver := range Drivers {
		over := driver + "/" + transport
		t.Run(over, func(t *testing.T) { test(newWorld(t, over)) })
	}
}

func runWebSockets(t *testing.T, test func(*world)) {
	t.Helper()
	runOver(t, "ws", test)
	runOver(t, "wss", test)
}

func (w *world) socketOf(c *Client) *WebSocket {
	w.Helper()
	socket, ok := c.Conn.(*WebSocket)
	if !ok {
		w.Fatalf("the client has a %T", c.Conn)
	}
	return socket
}

// sendFrames sends frames as they are, in one write.
func (w *world) sendFrames(c *Client, frames ...Raw) {
	w.Helper()
	_, err := w.socketOf(c).Conn.Write(slices.Concat(frames...))
	w.must(err)
}

func (w *world) expectClose(c *Client, code ws.StatusCode, patterns ...string) {
	w.Helper()
	c.ExpectEnd(patterns...)
	if w.socketOf(c).CloseCode() != code {
		w.Fatalf("the close frame has the code %d, want %d", w.socketOf(c).CloseCode(), code)
	}
}

func TestWebSocketFramesAreOneStream(t *testing.T) {
	t.Parallel()
	runWebSockets(t, func(w *world) {
		c := w.open(mqtt.V5)
		for _, b := range NewConnect("a").Append(nil) {
			c.Send(Raw{b})
		}
		c.Expect("CONNACK 0x00")
		c.Subscribe("t", 0)

		c.Send(c.Message("t", "1", 0), c.Message("t", "2", 0), c.Message("t", "3", 0))
		c.Receive(`t "1"`, `t "2"`, `t "3"`)

		packet := c.Message("t", "split", 0).Append(nil, mqtt.V5)
		w.sendFrames(c, Frame(ws.OpBinary, false, packet[:5]), Frame(ws.OpPing, true, []byte("p")), Frame(ws.OpContinuation, true, packet[5:]))
		c.Receive(`t "split"`)
		if got := w.socketOf(c).Controls; len(got) != 1 || got[0].Header.OpCode != ws.OpPong || string(got[0].Payload) != "p" {
			w.Errorf("the ping got %+v", got)
		}

		for size, overhead := range map[int]int{125: 6, 126: 6, 65_535: 8, 65_536: 8} {
			payload := strings.Repeat("x", size-overhead)
			packet := c.Message("t", payload, 0).Append(nil, mqtt.V5)
			c.Send(Raw(packet))
			if len(packet) != size || string(c.Next().Publish.Payload) != payload {
				w.Errorf("a frame of %d bytes, meant to have %d, did not come back", len(packet), size)
			}
		}
	})
}

func TestOneWillHoweverAWebSocketEnds(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*world, *Client){
		"close frame": func(w *world, c *Client) {
			w.sendFrames(c, CloseFrame(ws.StatusGoingAway))
			w.expectClose(c, ws.StatusGoingAway)
		},
		"close frame and FIN": func(w *world, c *Client) {
			w.sendFrames(c, CloseFrame(ws.StatusNormalClosure))
			c.Cut()
		},
		"text frame": func(w *world, c *Client) {
			w.sendFrames(c, Frame(ws.OpText, true, []byte("x")))
			w.expectClose(c, ws.StatusUnsupportedData)
			w.awaitLog("client=device", "websocket_failed", "a text frame")
		},
		"DISCONNECT from the broker": func(w *world, c *Client) {
			c.Send(Raw{0x20, 0})
			w.expectClose(c, ws.StatusNormalClosure, "DISCONNECT 0x82")
		},
	} {
		t.Run(name, func(t *testing.T) {
			runWebSockets(t, func(w *world) {
				watcher := w.subscriber("watcher", "status", 1)
				end(w, w.connect("device", Will("status", "gone", 1, nil)))
				watcher.Receive(`status "gone" qos=1 id=1`)
				w.advance(time.Minute)
				watcher.ExpectNothing()
			})
		})
	}
}

func TestPacketsAheadOfACloseFrameCount(t *testing.T) {
	t.Parallel()
	runWebSockets(t, func(w *world) {
		ids := w.sentEarly(1)
		watcher := w.subscriber("watcher", "#", 1, Persistent)
		c := w.connect("device", Will("status", "gone", 1, nil))
		// The PINGREQ waits for the disk, so the close frame has already arrived when the connection pauses.
		w.disk.stall()
		packets := slices.Concat(c.Message("t", "last", 1).Append(nil, mqtt.V5), Ping, new(mqtt.Disconnect).Append(nil, mqtt.V5))
		w.sendFrames(c, Frame(ws.OpBinary, true, packets), CloseFrame(ws.StatusNormalClosure))
		w.expectSilence(c)
		w.disk.resume()
		w.expectClose(c, ws.StatusNormalClosure, "PUBACK *", "PINGRESP")
		watcher.Receive(ids.in(`t "last" qos=1 id=1`)...)
		watcher.ExpectNothing()
	})
}

// openWithoutLayers opens a plain socket, without the TLS, WebSocket or PROXY layers that the listener expects.
func (w *world) openWithoutLayers() *Client {
	layers := w.layers
	defer func() { w.layers = layers }()
	w.layers = NewTransport(w.T, "")
	return w.open(mqtt.V311)
}

func TestPlainMQTTOnAnotherPortIsNamed(t *testing.T) {
	t.Parallel()
	for over, want := range map[string]string{
		"tls": "came to a TLS port", "ws": "came to a WebSocket port", "wss": "came to a TLS port", "unix+proxy": "instead of a header",
	} {
		runOver(t, over, func(w *world) {
			c := w.openWithoutLayers()
			c.Send(Raw(NewConnect("a").Append(nil)))
			c.ExpectEnd()
			w.awaitLog("plain MQTT " + want)
		})
	}
}

func TestTheConnectTimeoutCoversHandshakes(t *testing.T) {
	t.Parallel()
	for over, start := range map[string]string{"tls": "\x16\x03\x01", "ws": "GET / HTTP/1.1\r\n", "unix+proxy": "PROXY "} {
		runOver(t, over, func(w *world) {
			c := w.openWithoutLayers()
			c.Send(Raw(start))
			Eventually(w.T, "it is accepted", func() bool { return w.b.counters.sockets.Load() == 1 })
			w.awaitLoops()
			w.advance(11 * time.Second)
			w.awaitLog("connect_timeout")
			w.awaitLog(map[string]string{"tls": "TLS hello", "ws": "WebSocket request", "unix+proxy": "PROXY protocol header"}[over])
			w.advance(2 * lingerTime)
			c.ExpectEnd()
		})
	}
}

func TestTheLogHasTheAddressOfAProxiedClient(t *testing.T) {
	t.Parallel()
	runOver(t, "unix+proxy", func(w *world) {
		w.connect("a").Send(Raw{0x20, 0})
		w.awaitLog("client=a", "remote="+ProxiedClient.String())
	})
}
