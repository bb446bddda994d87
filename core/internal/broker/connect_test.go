package broker

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testsize"
)

func TestConnectRefusals(t *testing.T) {
	t.Parallel()
	authMethod := func(p *mqtt.Connect) { p.Properties = p.Properties.AddString(mqtt.AuthMethod, "SCRAM-SHA-1") }
	long := strings.Repeat("x", 24)
	run(t, func(w *world) {
		existing := w.connect("a")
		for _, tt := range []struct {
			connect *mqtt.Connect
			want    string
		}{
			{NewConnect("", Version(mqtt.V31)), "CONNACK 0x85"},
			{NewConnect("", Version(mqtt.V311), Persistent), "CONNACK 0x85"},
			{NewConnect(long, Version(mqtt.V31)), "CONNACK 0x85"},
			{NewConnect(long), "CONNACK 0x85"},
			{NewConnect("a", authMethod), "CONNACK 0x8C"},
			{NewConnect("a", Will(strings.Repeat("/", 200), "", 0, nil)), "CONNACK 0x90"},
			{NewConnect("a", Will("a/#", "", 0, nil)), "CONNACK 0x90"},
			{NewConnect("a", With(mqtt.ReceiveMaximum, 0)), "CONNACK 0x82"},
			{NewConnect("a", With(mqtt.TopicAlias, 1)), "CONNACK 0x81"},
			{NewConnect("a", With(mqtt.MaximumPacketSize, 10)), "CONNACK 0x83"},
		} {
			c := w.sendConnect(tt.connect)
			c.Expect(tt.want)
			c.ExpectEnd()
		}
		existing.ExpectNothing() // a refused CONNECT does not take over the existing connection
		w.connect(long[:23], Version(mqtt.V31))
		if p := w.sendConnect(NewConnect("a", With(mqtt.MaximumPacketSize, 20), Will("a/#", "", 0, nil))).Expect("CONNACK 0x90"); len(p.Properties) > 0 {
			w.Error("the refusal exceeds the Maximum Packet Size")
		}
	}, func(l *Limits) { l.MaxClientIDLength = 23 })
}

func TestUnknownProtocolLevel(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		for _, level := range []mqtt.Version{2, 6, 0x82, 0x85} {
			c := w.open(mqtt.V311)
			c.Send(Raw(NewConnect("a", Version(level)).Append(nil)))
			c.Expect("CONNACK 0x84")
			c.ExpectEnd()
		}
	})
}

func TestClientIDsOfAnyLengthByDefault(t *testing.T) {
	t.Parallel()
	runVersions(t, func(w *world, v Option) { w.connect(strings.Repeat("é", 30_000), v, Persistent).ExpectNothing() })
}

func TestAssignedClientIDs(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		first, second := w.connect("", Version(mqtt.V311)), w.connect("", Version(mqtt.V311))
		first.ExpectNothing()
		second.ExpectNothing()

		c := w.sendConnect(NewConnect("", Expiry(60)))
		id, _ := c.Expect("CONNACK 0x00").Properties.Get(mqtt.AssignedClientID)
		c.Disconnect()
		w.resume(string(id.Value))
	})
}

func TestConnackAnnouncesTheLimits(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		for keepAlive, want := range map[uint16]uint32{0: 60, 30: 0, 60: 0, 61: 60} {
			props := w.sendConnect(NewConnect("", KeepAlive(keepAlive))).Expect("CONNACK 0x00").Properties
			got := fmt.Sprint(props.Int(mqtt.ServerKeepAlive, 0), props.Int(mqtt.ReceiveMaximum, 0), props.Int(mqtt.MaximumPacketSize, 0), props.Int(mqtt.TopicAliasMaximum, 0))
			if want := fmt.Sprint(want, 1024, 16<<20, 128); got != want {
				w.Errorf("keep alive %d: got %s, want %s", keepAlive, got, want)
			}
		}
		imposed, old := w.connect("v5", KeepAlive(600)), w.connect("v3", Version(mqtt.V311), KeepAlive(600))
		w.advance(90 * time.Second)
		imposed.ExpectEnd("DISCONNECT 0x8D")
		old.ExpectNothing()
	}, func(l *Limits) { l.MaxKeepAlive = time.Minute })
}

func TestPacketsBeforeConnack(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	pipelined := []Appender{
		&mqtt.Subscribe{ID: 1, Subscriptions: filters(0, "t")},
		&mqtt.Publish{Topic: []byte("t"), Payload: []byte("mine"), Retain: true},
		Ping,
	}
	runVersions(t, func(w *world, v Option) {
		refused := w.sendConnect(NewConnect("too long", v), pipelined...)
		refused.Expect("CONNACK 0x85")
		refused.ExpectEnd()
		watcher := w.subscriber("watcher", "t", 0)
		watcher.ExpectNothing()

		w.disk.stall() // the CONNACK of a persistent session waits for the disk
		c := w.sendConnect(NewConnect("a", v, Persistent), pipelined...)
		w.expectSilence(c)
		watcher.ExpectNothing()
		w.disk.resume()
		c.Expect("CONNACK 0x00", "SUBACK 0x00", `PUBLISH t "mine"`, "PINGRESP")
	}, func(l *Limits) { l.MaxClientIDLength = 7 })
}

func TestTakeoverNeverTouchesTheNewSession(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		publisher, old := w.connect("publisher"), w.subscriber("a", "t", 0)
		for i := range testsize.Scaled(1000) {
			c := w.sendConnect(NewConnect("a", Expiry(uint32(i%2)), CleanStart), &mqtt.Subscribe{ID: 1, Subscriptions: filters(0, "t")})
			old.ExpectEnd("DISCONNECT 0x8E")
			c.Expect("CONNACK 0x00", "SUBACK 0x00")
			publisher.Publish("t", strconv.Itoa(i), 0)
			c.Receive(fmt.Sprintf(`t "%d"`, i))
			old = c
		}
		if s := w.stats(); s.Sessions != 2 || s.Subscriptions != 1 || s.Connections != 2 {
			w.Errorf("left over: %+v", s)
		}
	})
}

func TestSimultaneousTakeovers(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		var rivals []*Client
		for range 50 {
			rivals = append(rivals, w.sendConnect(NewConnect("a", Persistent)))
		}
		for _, c := range rivals {
			if got := c.Next().Text; !strings.HasPrefix(got, "CONNACK 0x00") {
				w.Fatal(got)
			}
		}
		alive := 0
		for _, c := range rivals {
			_ = c.TrySend(Ping)
			if c.Next().Type == mqtt.PINGRESP {
				alive++
			}
		}
		if alive != 1 {
			w.Errorf("%d connections hold the id", alive)
		}
	})
}

func TestKeepAlive(t *testing.T) {
	t.Parallel()
	runVersions(t, func(w *world, v Option) {
		c, none := w.connect("a", v, KeepAlive(1)), w.connect("b", v)
		for range 5 {
			w.advance(1400 * time.Millisecond)
			c.ExpectNothing()
		}
		w.advance(1499 * time.Millisecond)
		w.expectSilence(c)
		w.expectCount("keepalive_timeout", 0)
		w.advance(time.Millisecond)
		c.ExpectEnd("DISCONNECT 0x8D")
		w.awaitLog("client=a", "keepalive_timeout")
		w.advance(72 * time.Hour)
		none.ExpectNothing()
	})
}

func TestSingleBytesDoNotRestartTheKeepAlive(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		trickle, upload := w.connect("trickle", KeepAlive(1)), w.connect("upload", KeepAlive(1))
		packet := upload.Message("t", strings.Repeat("x", 4*keepAliveBytes), 1).Append(nil, mqtt.V5)
		for i := range 3 {
			trickle.Send(Raw(packet[i : i+1]))
			upload.Send(Raw(packet[i*keepAliveBytes:][:keepAliveBytes]))
			w.awaitLoops()
			w.advance(700 * time.Millisecond)
		}
		trickle.ExpectEnd("DISCONNECT 0x8D")
		upload.Send(Raw(packet[3*keepAliveBytes:]))
		upload.Expect("PUBACK 1")
	})
}

func TestKeepAliveDoesNotExpireWhileInputIsPaused(t *testing.T) {
	t.Parallel()
	notOnCluster(t, controlsTheDisk)
	run(t, func(w *world) {
		w.subscriber("keeper", "t", 1, Persistent).Disconnect()
		c := w.connect("a", Version(mqtt.V311), KeepAlive(1))
		w.disk.stall()
		c.Send(c.Message("t", "1", 1), c.Message("t", "2", 1), c.Message("t", "3", 1))
		w.expectSilence(c)
		if got := w.stats().MessagesReceived; got != 2 {
			w.Fatalf("%d messages were read, want the Receive Maximum of 2", got)
		}
		for range 5 {
			w.advance(2 * time.Second)
		}
		w.disk.resume()
		c.Expect("PUBACK 1", "PUBACK 2", "PUBACK 3")
		w.advance(1400 * time.Millisecond)
		c.ExpectNothing()
	}, func(l *Limits) { l.ReceiveMaximum = 2 })
}

func TestShutdownTellsClients(t *testing.T) {
	t.Parallel()
	notOnCluster(t, "it closes one broker, and expects that all clients are connected to it")
	run(t, func(w *world) {
		v5, v3 := w.connect("a"), w.connect("b", Version(mqtt.V311))
		b, closed := w.b, make(chan error)
		w.b, b.closeTimeout = nil, Patience
		go func() { closed <- b.Close() }()
		v5.ExpectEnd("DISCONNECT 0x8B")
		v3.ExpectEnd()
		w.must(<-closed)
	})
}
