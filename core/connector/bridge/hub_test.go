package bridge

import (
	"bytes"
	"fmt"
	"net"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
	"github.com/weirmq/weir/core/connector/internal/brokertest"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var must = brokertest.Must

// runBridge gives a broker one bridge, named "hub".
func runBridge(t *testing.T, edge *brokertest.Broker, config Config) {
	t.Helper()
	driver, err := New(config)
	must(t, err)
	edge.Apply(connector.Config{Consumer: core.ConsumerConfig{Name: "hub"}, Driver: driver})
}

// scriptedHub is another broker, whose part the test plays.
type scriptedHub struct {
	t  *testing.T
	ln *net.TCPListener
}

func newScriptedHub(t *testing.T) *scriptedHub {
	ln, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	must(t, err)
	t.Cleanup(func() { _ = ln.Close() })
	return &scriptedHub{t, ln}
}

// config returns a bridge to the hub, without a state topic.
func (h *scriptedHub) config(routes ...Route) Config {
	return Config{URLs: []string{h.ln.Addr().String()}, ClientID: "edge", NoStateTopic: true, KeepAlive: time.Hour, Routes: routes}
}

// hubConn is a connection from the bridge.
type hubConn struct {
	*mqtttest.Client
	t       *testing.T
	reader  *mqtt.Reader
	connect mqtt.Connect
}

// accept waits for the bridge's next CONNECT.
func (h *scriptedHub) accept() *hubConn {
	h.t.Helper()
	must(h.t, h.ln.SetDeadline(time.Now().Add(mqtttest.Patience)))
	conn, err := h.ln.Accept()
	must(h.t, err)
	c := &hubConn{Client: mqtttest.Wrap(h.t, conn, mqtt.V5), t: h.t, reader: mqtt.NewReader(conn, 64)}
	must(h.t, c.connect.Decode(c.read()))
	c.Version = c.connect.Version
	return c
}

// admit accepts the next connection of a bridge that only sends, up to the PINGRESP that lets its messages flow.
func (h *scriptedHub) admit(connack mqtt.Connack) *hubConn {
	h.t.Helper()
	c := h.accept()
	c.Send(&connack)
	c.answerPing()
	return c
}

var resumed = mqtt.Connack{SessionPresent: true}

func (c *hubConn) answerPing() {
	c.t.Helper()
	c.expect("PINGREQ")
	c.Send(mqtttest.Raw(mqtt.AppendPing(nil, mqtt.PINGRESP)))
}

func (c *hubConn) read() (mqtt.Header, []byte) {
	c.t.Helper()
	must(c.t, c.SetReadDeadline(time.Now().Add(mqtttest.Patience)))
	h, packet, err := c.reader.Next()
	must(c.t, err)
	return h, bytes.Clone(packet)
}

// expect is mqtttest.Client.Expect for the packets that a client sends. It returns the packet id of the last.
func (c *hubConn) expect(patterns ...string) (id uint16) {
	c.t.Helper()
	for _, pattern := range patterns {
		h, packet := c.read()
		var text string
		switch h.Type {
		case mqtt.SUBSCRIBE:
			var p mqtt.Subscribe
			must(c.t, p.Decode(c.Version, h, packet))
			id, text = p.ID, "SUBSCRIBE"
			for _, s := range p.Subscriptions {
				text += fmt.Sprintf(" %s qos=%d", s.Filter, s.QoS)
			}
		case mqtt.UNSUBSCRIBE:
			var p mqtt.Unsubscribe
			must(c.t, p.Decode(c.Version, h, packet))
			id, text = p.ID, fmt.Sprint("UNSUBSCRIBE ", p.Filters)
		default:
			p, err := mqtttest.Decode(c.Version, h, packet)
			must(c.t, err)
			id, text = p.ID, p.Text
		}
		if !mqtttest.Matches(pattern, text) {
			c.t.Fatalf("\nwant %s\n got %s", pattern, text)
		}
	}
	return id
}

// grant expects a SUBSCRIBE with one filter, and grants it.
func (c *hubConn) grant(pattern string) {
	c.t.Helper()
	c.Send(&mqtt.Suback{Type: mqtt.SUBACK, ID: c.expect(pattern), Reasons: []mqtt.Reason{1}})
}

// expectNothingMore shows that the bridge has sent nothing else so far, by a PUBREL that passes through the edge broker.
func (c *hubConn) expectNothingMore() {
	c.t.Helper()
	c.Ack(mqtt.PUBREL, 999)
	c.expect("PUBCOMP 999")
}
