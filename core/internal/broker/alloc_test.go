//go:build !race

// These tests do not run under the race detector, which makes sync.Pool drop items at random.

package broker

import (
	"bytes"
	"context"
	"fmt"
	"net"
	"runtime/debug"
	"testing"

	"github.com/weirmq/weir/core/internal/hookcall"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/sdk/go/hook"
)

// handDriven is a connection without an event loop: the test calls its handler directly.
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

// driveByHand connects a client on the given loop, and sends the packet first right after the CONNECT.
func (w *world) driveByHand(loop *worker, v mqtt.Version, id string, first Appender) *handDriven {
	c := new(handDriven)
	c.Handler = newConn(loop, c, &Listener{Name: "test"})
	w.Cleanup(c.OnClose)
	c.OnData(first.Append(NewConnect(id, Version(v), With(mqtt.TopicAliasMaximum, 1), User("site", "token")).Append(nil), v))
	c.OnWake()
	return c
}

// steadyDelivery returns a function that takes one message from a publisher to a subscriber.
func steadyDelivery(w *world, v mqtt.Version, qos mqtt.QoS, topic, wantPayload string) func() {
	loop := &worker{b: w.b, router: newRouter(), bufs: make([][]byte, 0, 64)}
	subscriber := w.driveByHand(loop, v, "s", &mqtt.Subscribe{ID: 1, Properties: Int(mqtt.SubscriptionID, 1), Subscriptions: filters(qos, "site/+/+")})
	publisher := w.driveByHand(loop, v, "p", Ping)
	props := Int(mqtt.MessageExpiry, 60).AddUser("k", "v")
	packets, sent := make([][]byte, 2*hookcall.AuthzCacheSize), 0 // more topics than the cache holds, so every message calls the hooks
	for i := range packets {
		packets[i] = (&mqtt.Publish{Topic: fmt.Append(nil, "site/", i, "/", topic), Payload: []byte("21.5"), QoS: qos, ID: 1, Properties: props}).Append(nil, v)
	}
	var got mqtt.Publish
	ack := make([]byte, 0, 4)
	return func() {
		got.Payload = nil
		publisher.OnData(packets[sent%len(packets)])
		sent++
		publisher.OnWake()
		subscriber.OnWake()
		h, _ := mqtt.ParseHeader(subscriber.written)
		if err := got.Decode(v, h, subscriber.written); err != nil || string(got.Payload) != wantPayload {
			w.Fatalf("%x: %v", subscriber.written, err)
		}
		subscriber.written = subscriber.written[:0]
		if qos > 0 {
			subscriber.OnData((&mqtt.Ack{Type: mqtt.PUBACK, ID: got.ID}).Append(ack, v))
		}
	}
}

func expectNoAllocation(t *testing.T, prepare func(*world), topic, wantPayload string) {
	t.Helper()
	for _, v := range versions {
		for qos := range mqtt.QoS(2) {
			w := newWorld(t, "memory")
			prepare(w)
			if n := testing.AllocsPerRun(1000, steadyDelivery(w, v, qos, topic, wantPayload)); n != 0 {
				t.Errorf("MQTT %v at QoS %d: %v allocations a message to %s", v, qos, n, topic)
			}
		}
	}
}

func TestSteadyDeliveryAllocatesNothing(t *testing.T) {
	expectNoAllocation(t, func(*world) {}, "temp", "21.5")
}

// fanOut returns a function that publishes 100 messages in one read, and wakes each of 40 subscribers once.
func fanOut(w *world, size int) func() {
	loop := &worker{b: w.b, router: newRouter(), bufs: make([][]byte, 0, 64)}
	var subscribers []*handDriven
	for i := range 40 {
		subscribers = append(subscribers, w.driveByHand(loop, mqtt.V311, fmt.Sprint(i), &mqtt.Subscribe{ID: 1, Subscriptions: filters(0, "t")}))
	}
	publisher := w.driveByHand(loop, mqtt.V311, "p", Ping)
	read := bytes.Repeat((&mqtt.Publish{Topic: []byte("t"), Payload: make([]byte, size)}).Append(nil, mqtt.V311), 100)
	return func() {
		before := loop.out.bytes.Load()
		loop.unwrittenOutput = 0
		publisher.OnData(read)
		for _, s := range subscribers {
			s.OnWake()
		}
		if got, want := loop.out.bytes.Load()-before, int64(len(subscribers)*len(read)); got != want {
			w.Fatalf("%d of %d bytes were written", got, want)
		}
	}
}

func TestAFanOutAllocatesOnlyForSharedPayloads(t *testing.T) {
	defer debug.SetGCPercent(debug.SetGCPercent(-1)) // a collection would empty the pools
	for size, want := range map[int]float64{64: 0, 4 << 10: 2 * 100} {
		if n := testing.AllocsPerRun(50, fanOut(newWorld(t, "memory"), size)); n > want {
			t.Errorf("%v allocations for 100 messages of %d bytes, want %v", n, size, want)
		}
	}
}

func TestInlineHooksAllocateNothing(t *testing.T) {
	changed := []byte("changed")
	expectNoAllocation(t, func(w *world) {
		w.inline = ^hook.Events
		w.install(allowAnyone, hook.Hooks{
			AuthorizePublish: denySecrets, AuthorizeReceive: denySecrets, Filters: []string{"#"},
			Transform: func(_ context.Context, _ *hook.Client, m *hook.Message) (hook.Verdict, error) {
				m.Payload = changed
				return hook.Pass(), nil
			},
		})
	}, "temp", "changed")
}
