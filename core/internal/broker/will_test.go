package broker

import (
	"fmt"
	"net"
	"strconv"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testsize"
)

func TestOneWillHoweverTheConnectionEnds(t *testing.T) {
	t.Parallel()
	for name, end := range map[string]func(*world, *Client){
		"FIN": func(_ *world, c *Client) { c.Cut() },
		"RST": func(w *world, c *Client) {
			if tcp, ok := c.Conn.(*net.TCPConn); ok {
				w.must(tcp.SetLinger(0))
			}
			c.Cut()
		},
		"half a packet":   func(_ *world, c *Client) { c.Send(Raw{0x30, 9, 0}); c.Cut() },
		"keep alive":      func(w *world, _ *Client) { w.advance(15 * time.Second) },
		"protocol error":  func(_ *world, c *Client) { c.Send(Raw{0x20, 0}) },
		"DISCONNECT 0x04": func(_ *world, c *Client) { c.Send(&mqtt.Disconnect{Reason: mqtt.DisconnectWithWill}) },
		"bad DISCONNECT":  func(_ *world, c *Client) { c.Send(&mqtt.Disconnect{Properties: Int(mqtt.SessionExpiry, 5)}) },
		"takeover":        func(w *world, _ *Client) { w.connect("device") },
	} {
		t.Run(name, func(t *testing.T) {
			run(t, func(w *world) {
				watcher := w.subscriber("watcher", "status", 1, Persistent)
				end(w, w.connect("device", KeepAlive(10), Will("status", "gone", 1, Int(mqtt.MessageExpiry, 60).AddUser("k", "v"))))
				watcher.Receive(`status "gone" qos=1 id=1 user:k=v expiry=60`)
				w.advance(time.Minute)
				watcher.Disconnect()
				restarts["crash"](w)
				w.resume("watcher").ExpectNothing()
			})
		})
	}
}

func TestDisconnectAndCloseInOneGoLeavesNoWill(t *testing.T) {
	t.Parallel()
	rounds := testsize.Scaled(10_000)
	run(t, func(w *world) {
		watcher := w.subscriber("watcher", "#", 0)
		seen := map[string]bool{}
		for i := range rounds {
			// Even rounds share a client id, so each may take over the one before.
			c := w.connect(fmt.Sprint("device", i%2*i), Version(mqtt.V311), Will("will", "", 0, nil))
			c.Send(c.Message("t", strconv.Itoa(i), 0), &mqtt.Disconnect{})
			c.Cut()
		}
		for len(seen) < rounds {
			p := watcher.Next()
			if string(p.Publish.Topic) != "t" || seen[p.Text] {
				w.Fatal(p.Text)
			}
			seen[p.Text] = true
		}
		Eventually(w.T, "all have gone", func() bool { return w.stats().Connections == 1 })
		watcher.ExpectNothing()
	})
}

func TestWillOfATakeoverPrecedesTheNewConnection(t *testing.T) {
	t.Parallel()
	runSessionKinds(t, func(w *world, kind Option) {
		watcher := w.subscriber("watcher", "status", 1, kind)
		connect := NewConnect("device", Will("status", "off", 1, nil), RetainWill)
		on := &mqtt.Publish{Topic: []byte("status"), Payload: []byte("on"), Retain: true}
		old := w.sendConnect(connect, on)
		old.Expect("CONNACK 0x00")
		watcher.Receive(`status "on"`)
		for range 100 {
			c := w.sendConnect(connect, on)
			old.ExpectEnd("DISCONNECT 0x8E")
			c.Expect("CONNACK 0x00")
			watcher.Receive(`status "off" qos=1 id=*`, `status "on"`)
			old = c
		}
		w.subscriber("late", "status", 1).Receive(`status "on" retain`)
	})
}

func TestWillDelay(t *testing.T) {
	t.Parallel()
	will := Will("status", "gone", 0, Int(mqtt.WillDelay, 10))
	for name, tt := range map[string]struct {
		expiry uint32
		due    time.Duration
	}{"the delay ends first": {60, 10 * time.Second}, "the session ends first": {4, 4 * time.Second}} {
		t.Run(name, func(t *testing.T) {
			run(t, func(w *world) {
				watcher := w.subscriber("watcher", "status", 0)
				w.cut(w.connect("device", Expiry(tt.expiry), will), "device")
				w.advance(tt.due - time.Millisecond)
				watcher.ExpectNothing()
				w.advance(time.Millisecond)
				watcher.Receive(`status "gone"`)
				w.advance(time.Hour)
				watcher.ExpectNothing()
			})
		})
	}
	run(t, func(w *world) {
		watcher := w.subscriber("watcher", "status", 0)
		w.cut(w.connect("resumed", Persistent, will), "resumed")
		w.resume("resumed", will)
		w.resume("resumed")
		w.advance(time.Hour)
		watcher.ExpectNothing()

		w.cut(w.connect("clean", will), "clean")
		watcher.Receive(`status "gone"`)
		w.cut(w.connect("replaced", Persistent, will), "replaced")
		w.connect("replaced")
		watcher.Receive(`status "gone"`)
	})
}

func TestWillsOutlastTheBroker(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		delayed := Int(mqtt.WillDelay, 10)
		w.subscriber("watcher", "#", 1, Persistent).Disconnect()
		w.connect("now", Version(mqtt.V311), Will("now", "", 1, nil))
		single := len(w.nodes()) == 1 // a cluster does not delay the will of a clean session
		if single {
			w.connect("clean", Will("clean", "", 1, Int(mqtt.WillDelay, 20)))
		}
		w.connect("kept", Persistent, Will("kept", "", 1, delayed))
		w.connect("back", Persistent, Will("back", "", 1, delayed))
		w.connect("polite", Will("polite", "", 1, nil)).Disconnect()
		restart()
		watcher := w.resume("watcher")
		watcher.Receive(`now "" qos=1 id=*`)
		w.resume("back")
		w.advance(9 * time.Second)
		watcher.Disconnect()

		restart() // a second restart must not start the delays again
		watcher = w.resume("watcher")
		watcher.ExpectNothing()
		w.advance(time.Second)
		watcher.Receive(`kept "" qos=1 id=*`)
		w.advance(10 * time.Second)
		if single {
			watcher.Receive(`clean "" qos=1 id=*`)
		}
		w.flush()
		watcher.ExpectNothing()
	})
}

func TestADelayedWillFollowsItsClientsLastMessage(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		watcher := w.subscriber("watcher", "t", 1, Persistent)
		c := w.connect("c", Persistent, Will("t", "will", 0, Int(mqtt.WillDelay, 5)))
		w.disk.stall()
		c.Send(c.Message("t", "last", 2))
		Eventually(w.T, "it has come", func() bool { return w.b.Stats().MessagesReceived == 1 })
		w.cut(c, "c")
		w.advance(6 * time.Second)
		w.disk.resume()
		watcher.Receive(`t "last" qos=1 id=1`, `t "will"`)
	})
}
