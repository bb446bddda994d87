package broker

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

func TestABadPacketClosesOnlyItsConnection(t *testing.T) {
	t.Parallel()
	publish := func(topic string, props mqtt.Properties) Appender {
		return &mqtt.Publish{Topic: []byte(topic), Properties: props}
	}
	cases := []struct {
		packet      Appender
		reason, why string
		onlyInMQTT5 bool
	}{
		{Raw{0x00, 0}, "0x81", "reserved", false},
		{Raw{0x30, 0xFF, 0xFF, 0xFF, 0xFF}, "0x81", "more than four bytes", false},
		{Raw{0x36, 6, 0, 1, 't', 0, 1, 0}, "0x81", "QoS 3", false},
		{Raw{0xC0, 1, 0}, "0x81", "PINGREQ has a body", false},
		{Raw{0x80, 0}, "0x81", "reserved flags", false},
		{Raw{0x30, 0x80, 0x80, 0x80, 0x40}, "0x95", "exceeds the limit", false},
		{Raw{0xD0, 0}, "0x82", "only a server may send PINGRESP", false},
		{Raw(NewConnect("x").Append(nil)), "0x82", "second CONNECT", false},
		{publish("a/+", nil), "0x90", "wildcard", false},
		{publish("a\xff", nil), "0x81", "not UTF-8", false},
		{publish("", nil), "0x82", "empty topic", false},
		{publish(strings.Repeat("/", 200), nil), "0x90", "at most 200 levels", false},
		{&mqtt.Publish{Topic: []byte("t"), QoS: 1}, "0x82", "PUBLISH has packet identifier 0", false},
		{&mqtt.Subscribe{Subscriptions: filters(0, "t")}, "0x82", "SUBSCRIBE has packet identifier 0", false},
		{&mqtt.Subscribe{ID: 1, Subscriptions: filters(0, "fine", "a/#/b")}, "0x81", "misplaced wildcard", false},
		{&mqtt.Unsubscribe{ID: 1}, "0x82", "no topic filter", false},
		{publish("t", Int(mqtt.TopicAlias, 129)), "0x94", "above the maximum", true},
		{publish("t", Int(mqtt.SubscriptionID, 1)), "0x82", "Subscription Identifier", true},
		{Raw{0xF0, 0}, "0x82", "AUTH came", true},
	}
	run(t, func(w *world) {
		bystander := w.subscriber("bystander", "#", 0)
		for _, v := range []mqtt.Version{mqtt.V311, mqtt.V5} {
			for i, tt := range cases {
				if tt.onlyInMQTT5 && v != mqtt.V5 {
					continue
				}
				id := fmt.Sprintf("bad%d-%d", v, i)
				c := w.connect(id, Version(v))
				c.Send(c.Message("before", "", 1), tt.packet, Raw(strings.Repeat("\x30\x08\x00\x05after\x00", 2000)))
				c.Expect("PUBACK 1")
				c.ExpectEnd("DISCONNECT " + tt.reason)
				w.awaitLog("client="+id+" ", tt.why)
				bystander.Receive(`before ""`)
			}
		}
		bystander.ExpectNothing()
	})
}

func TestReasonStrings(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		for _, wanted := range []uint32{0, 1} {
			c := w.connect("", With(mqtt.RequestProblemInfo, wanted))
			c.Send(c.Message("$SYS/x", "", 1), Raw{0xD0, 0})
			if _, got := c.Expect("PUBACK 1 0x87").Properties.Get(mqtt.ReasonString); got != (wanted == 1) {
				w.Errorf("Request Problem Information %d: Reason String %v", wanted, got)
			}
			if why, _ := c.Expect("DISCONNECT 0x82").Properties.Get(mqtt.ReasonString); !strings.Contains(string(why.Value), "PINGRESP") {
				w.Errorf("the DISCONNECT says %q", why.Value)
			}
		}
	})
}

func TestMQTT31MaySetUnusedFlags(t *testing.T) {
	t.Parallel()
	flagged := func(first byte, packet []byte) Raw { return append(Raw{first}, packet[1:]...) }
	subscribe := (&mqtt.Subscribe{ID: 1, Subscriptions: filters(1, "t")}).Append(nil, mqtt.V31)
	run(t, func(w *world) {
		c := w.open(mqtt.V31)
		c.Send(flagged(0x12, NewConnect("a", Version(mqtt.V31)).Append(nil)), flagged(0x8A, subscribe), Raw{0x6A, 2, 0, 5})
		c.Expect("CONNACK 0x00", "SUBACK 0x01", "PUBCOMP 5")

		c = w.open(mqtt.V311)
		c.Send(flagged(0x12, NewConnect("b", Version(mqtt.V311)).Append(nil)))
		c.ExpectEnd()
		c = w.connect("b", Version(mqtt.V311))
		c.Send(flagged(0x8A, subscribe))
		c.ExpectEnd()
	})
}

func TestSubscribeRepeatedBeforeItsSuback(t *testing.T) {
	t.Parallel()
	runSessionKinds(t, func(w *world, kind Option) {
		c, subscribe := w.connect("a", Version(mqtt.V311), kind), &mqtt.Subscribe{ID: 1, Subscriptions: filters(0, "t")}
		c.Send(subscribe, subscribe, subscribe)
		c.Expect("SUBACK 0x00", "SUBACK 0x00", "SUBACK 0x00")
		w.connect("p").Publish("t", "once", 0)
		c.Receive(`t "once"`)
		c.ExpectNothing()
	})
}

func TestOtherProtocolsAreNamed(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		for _, tt := range [][2]string{
			{"GET /mqtt HTTP/1.1\r\nHost: x\r\n\r\n", "HTTP"},
			{"\x16\x03\x01\x02\x00\x01\x00\x01\xfc\x03\x03", "TLS"},
			{"PROXY TCP4 192.0.2.1 192.0.2.2 1 2\r\n", "PROXY"},
			{"\xC0\x00", "the first packet is PINGREQ"},
			{"\x10\x0c\x00\x04AMQP\x04\x02\x00\x00\x00\x00", "AMQP"},
		} {
			c := w.open(mqtt.V311)
			c.Send(Raw(tt[0]))
			c.ExpectEnd()
			w.awaitLog("bad_packet", tt[1])
		}
	})
}

func TestConnectLimits(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		large := w.open(mqtt.V5)
		large.Send(Raw("\x10\x80\x80\x40\x00\x04MQTT\x05"))
		large.ExpectEnd("CONNACK 0x95")

		slow := w.open(mqtt.V5)
		for _, b := range NewConnect("slow").Append(nil)[:10] {
			w.expectCount("connect_timeout", 0)
			slow.Send(Raw{b})
			w.awaitLoops()
			w.advance(time.Second)
		}
		slow.ExpectEnd()
		w.expectCount("connect_timeout", 1)
	})
}

func TestClientTextStaysTextInTheLog(t *testing.T) {
	t.Parallel()
	notOnCluster(t, "it reads the whole log output of one broker")
	run(t, func(w *world) {
		c := w.connect("a\nlevel=ERROR \x1b[2J" + strings.Repeat("x", 5000))
		c.Send(Raw{0, 0})
		w.awaitLog(`client="a\nlevel=ERROR \x1b[2Jxxx`)
		if log := w.log.String(); len(log) > 1000 || strings.Count(log, "\n") != 1 {
			w.Errorf("the log is:\n%s", log)
		}
	})
}

func TestTheLogIsRateLimited(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		c := w.connect("a")
		w.flood(c, 1000, func(int) *mqtt.Publish { return c.Message("$SYS/x", "", 0) })
		w.advance(time.Second)
		c.Publish("$SYS/x", "", 0)
		w.awaitLog(fmt.Sprint("suppressed=", 1000-200))
		w.expectCount("reserved_topic", 1001)
	})
}
