package broker

import (
	"errors"
	"io"
	"slices"
	"testing"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// fuzzSeeds returns sequences of packets in an MQTT version. Most are valid, and some break the protocol.
func fuzzSeeds(v mqtt.Version) (seeds [][]byte) {
	none := mqtt.Properties(nil)
	publish := func(topic string, qos mqtt.QoS, id uint16, retain bool, props mqtt.Properties) *mqtt.Publish {
		return &mqtt.Publish{Topic: []byte(topic), Payload: []byte("p"), QoS: qos, ID: id, Retain: retain, Properties: props}
	}
	subscribe := func(props mqtt.Properties, names ...string) *mqtt.Subscribe {
		return &mqtt.Subscribe{ID: 9, Properties: props, Subscriptions: filters(2, names...)}
	}
	ack := func(t mqtt.Type, id uint16) *mqtt.Ack { return &mqtt.Ack{Type: t, ID: id} }
	rich := Int(mqtt.MessageExpiry, 5).AddInt(mqtt.PayloadFormat, 1).AddString(mqtt.ResponseTopic, "r").AddUser("k", "v")
	for _, packets := range [][]Appender{
		{subscribe(none, "a/#", "+/b"), publish("a/b", 1, 1, false, rich), Ping, ack(mqtt.PUBACK, 1), publish("a", 0, 0, false, none)},
		{subscribe(Int(mqtt.SubscriptionID, 7), "a"), publish("a", 2, 1, false, none), ack(mqtt.PUBREL, 1), Ping, ack(mqtt.PUBREC, 1), ack(mqtt.PUBCOMP, 1)},
		{publish("a", 1, 1, true, rich), publish("a/é", 2, 2, true, none), subscribe(none, "#", "$SYS/#"), &mqtt.Unsubscribe{ID: 3, Filters: []string{"#", "x"}}},
		{subscribe(none, "$share/g/a"), publish("a", 1, 1, false, Int(mqtt.TopicAlias, 1)), publish("", 2, 2, false, Int(mqtt.TopicAlias, 1))},
		{publish("$SYS/a", 1, 1, false, none), ack(mqtt.PUBREL, 5), &mqtt.Disconnect{Reason: mqtt.DisconnectWithWill, Properties: Int(mqtt.SessionExpiry, 1)}},
		{Auth(mqtt.ReAuthenticate, "m", "d")},
		{Raw(NewConnect("again", Version(v)).Append(nil))},
		{Ping, Raw{0x30, 0xFF, 0xFF, 0xFF, 0x7F, 0}},
	} {
		var seed []byte
		for _, p := range packets {
			seed = p.Append(seed, v)
		}
		seeds = append(seeds, seed)
	}
	return seeds
}

// fuzzedConnect picks a valid CONNECT by the bits of kind.
func fuzzedConnect(kind uint8) *mqtt.Connect {
	options := []Option{Version(versions[kind&3%3])}
	for i, option := range []Option{
		Persistent, Will("a/will", "w", 1, nil), With(mqtt.ReceiveMaximum, 1), With(mqtt.MaximumPacketSize, 64), With(mqtt.TopicAliasMaximum, 2),
	} {
		if kind>>2&(1<<i) != 0 {
			options = append(options, option)
		}
	}
	return NewConnect("fuzzed", options...)
}

// sendAndReadToEnd sends a CONNECT, sends input in writes of the given size, and reads until the broker closes the
// connection.
func (w *world) sendAndReadToEnd(connect *mqtt.Connect, input []byte, size int) {
	c := w.sendConnect(connect)
	if p := c.Next(); p.Text != "CONNACK 0x00" && p.Text != "CONNACK 0x00 present" {
		w.Fatalf("the CONNECT got %s", p.Text)
	}
	for piece := range slices.Chunk(input, size) {
		if c.TrySend(Raw(piece)) != nil {
			break // the broker has ended the connection
		}
		w.awaitLoops()
	}
	half, _ := c.Conn.(interface{ CloseWrite() error })
	w.must(half.CloseWrite())
	for last := mqtt.CONNACK; ; {
		p, err := c.TryNext()
		switch {
		case errors.Is(err, io.EOF):
			return
		case err != nil:
			w.Fatalf("after a %v: %v", last, err)
		case last == mqtt.DISCONNECT, p.Type == mqtt.CONNACK, p.Type == mqtt.DISCONNECT && connect.Version != mqtt.V5:
			w.Fatalf("%s came after a %v", p.Text, last)
		}
		last = p.Type
	}
}

// FuzzClient sends arbitrary input after a valid CONNECT. It checks that the broker does not hang, sends only valid
// packets, still serves another client, and can use the stored session after a restart.
func FuzzClient(f *testing.F) {
	for version, v := range versions {
		for i, seed := range fuzzSeeds(v) {
			f.Add(uint8(version|(5*i+version)%32<<2), seed, uint8(i%3*127))
		}
	}
	f.Fuzz(func(t *testing.T, kind uint8, input []byte, size uint8) {
		input = input[:min(len(input), 2<<10)] // this much fits in the pipe even while the broker is not reading
		w, connect := newWorld(t, "memory"), fuzzedConnect(kind)
		other := w.subscriber("other", "#", 0)
		w.sendAndReadToEnd(connect, input, 4*int(size)+3)

		const marker = "a payload that the fuzzer does not know"
		w.connect("third").Publish("still/served", marker, 1)
		for p := other.Next(); string(p.Publish.Payload) != marker; p = other.Next() {
			if p.Type != mqtt.PUBLISH {
				t.Fatalf("the other client got %s", p.Text)
			}
		}
		if !connect.CleanStart {
			w.stop()
			w.start()
			w.sendAndReadToEnd(connect, Ping, len(Ping))
		}
	})
}
