//go:build !race

// Under the race detector, sync.Pool drops items on purpose.

package broker

import (
	"net"
	"testing"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/netio"
)

// handDriven is a connection whose handler the test calls itself.
type handDriven struct {
	netio.Conn
	netio.Handler
	written []byte
}

func (*handDriven) Wake()                {}
func (*handDriven) RemoteAddr() net.Addr { return &net.TCPAddr{} }
func (*handDriven) Resume()              {}

func (c *handDriven) Write(bufs [][]byte) int {
	c.written = c.written[:0]
	for _, b := range bufs {
		c.written = append(c.written, b...)
	}
	return len(c.written)
}

func TestSteadyDeliveryAllocatesNothing(t *testing.T) {
	props := Int(mqtt.MessageExpiry, 60).AddUser("k", "v")
	for _, v := range versions {
		for qos := range mqtt.QoS(2) {
			loop := &worker{b: newWorld(t, "memory").b, bufs: make([][]byte, 0, 64)}
			connect := func(id string, first Appender) *handDriven {
				c := new(handDriven)
				c.Handler = newConn(loop, c, new("test"))
				t.Cleanup(c.OnClose)
				c.OnData(first.Append(NewConnect(id, Version(v), With(mqtt.TopicAliasMaximum, 1)).Append(nil), v))
				c.OnWake()
				return c
			}
			subscriber := connect("s", &mqtt.Subscribe{ID: 1, Properties: Int(mqtt.SubscriptionID, 1), Subscriptions: filters(qos, "site/+/temp")})
			publisher := connect("p", Ping)
			packet := (&mqtt.Publish{Topic: []byte("site/17/temp"), Payload: []byte("21.5"), QoS: qos, ID: 1, Properties: props}).Append(nil, v)
			var got mqtt.Publish
			ack := make([]byte, 0, 4)
			allocations := testing.AllocsPerRun(1000, func() {
				got.Payload = nil
				publisher.OnData(packet)
				publisher.OnWake()
				subscriber.OnWake()
				h, _ := mqtt.ParseHeader(subscriber.written)
				if err := got.Decode(v, h, subscriber.written); err != nil || string(got.Payload) != "21.5" {
					t.Fatalf("%x: %v", subscriber.written, err)
				}
				if subscriber.written = subscriber.written[:0]; qos > 0 {
					subscriber.OnData((&mqtt.Ack{Type: mqtt.PUBACK, ID: got.ID}).Append(ack, v))
				}
			})
			if allocations != 0 {
				t.Errorf("MQTT %v at QoS %d: %v allocations a message", v, qos, allocations)
			}
		}
	}
}
