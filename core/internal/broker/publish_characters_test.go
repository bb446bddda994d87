package broker

import (
	"context"
	"strings"
	"testing"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/sdk/go/hook"
)

func refuseControlCharacters(l *Limits) { l.RefuseControlCharacters = true }

func TestAnAllowedControlCharacterIsLoggedWithItsPublisher(t *testing.T) {
	t.Parallel()
	runInMemory(t, func(w *world) {
		s, p := w.subscriber("s\t", "z/#", 0, User("u\t", "")), w.connect("p", Will("z/\x7f", "gone", 0, nil))
		s.Subscribe("\t", 0)
		p.Retain("z/\tswitch", "on", 1)
		s.Receive("z/\tswitch \"on\"")
		w.awaitLog("incident=control_character", "client=p", `topic="z/\tswitch"`, "U+0009", "control_characters")
		w.awaitLog("incident=control_character", "client=p", "the will", "U+007F")
		w.must(w.b.Publish(w.Context(), &mqtt.Publish{Topic: []byte("z/\n"), QoS: 1}))
		s.Receive("z/\n \"\"")
		w.expectCount("control_character", 3)
	})
}

func TestControlCharactersAreRefused(t *testing.T) {
	t.Parallel()
	runInMemory(t, func(w *world) {
		s, p := w.subscriber("s", "#", 0), w.connect("p")
		p.Send(
			p.Message("z/\tswitch", "", 1), p.Message("z/\uFFFF", "", 2),
			p.Message("z/\u0085", "", 1, Int(mqtt.TopicAlias, 1)), p.Message("", "", 1, Int(mqtt.TopicAlias, 1)),
			p.Message("z", "", 1, mqtt.Properties{}.AddString(mqtt.ResponseTopic, "\n")),
			p.Message("z", "", 1, mqtt.Properties{}.AddUser("k", "\n")),
		)
		p.Expect("PUBACK * 0x90", "PUBREC * 0x90", "PUBACK * 0x90", "PUBACK * 0x90", "PUBACK * 0x90", "PUBACK * 0x83")
		p.Send(&mqtt.Subscribe{ID: 1, Subscriptions: filters(0, "\t", "$share/\t/a", "é")})
		p.Expect("SUBACK 0x8F 0x8F 0x00")
		p.Send(p.Message("\t", "", 0))
		p.ExpectEnd("DISCONNECT 0x90")

		old := w.connect("old", Version(mqtt.V311))
		old.Send(&mqtt.Subscribe{ID: 1, Subscriptions: filters(0, "\t")})
		old.Expect("SUBACK 0x80")
		old.Send(old.Message("\t", "", 1))
		old.ExpectEnd()

		w.sendConnect(NewConnect("a\t")).ExpectEnd("CONNACK 0x85")
		w.sendConnect(NewConnect("a", User("\x1b", ""))).ExpectEnd("CONNACK 0x86")
		w.sendConnect(NewConnect("a", Will("\t", "", 0, nil))).ExpectEnd("CONNACK 0x90")
		w.sendConnect(NewConnect("a", Will("\t", "", 0, nil), Version(mqtt.V311))).Expect("CONNACK 0x88")
		if err := w.b.Publish(w.Context(), &mqtt.Publish{Topic: []byte("\t")}); err == nil {
			w.Error("the embedding program has published a control character")
		}
		if err := (&pluginPublisher{b: w.b}).Publish(w.Context(), &hook.Message{Topic: "\t"}); err == nil {
			w.Error("a plugin has published a control character")
		}
		w.connect("last").Publish("fine", "\t", 1, mqtt.Properties{}.AddString(mqtt.CorrelationData, "\n"))
		s.Receive("fine \"\\t\" correlation=\n")
		w.expectCount("control_character", 17)
	}, refuseControlCharacters)
}

func TestControlCharactersAreCheckedAfterATransform(t *testing.T) {
	t.Parallel()
	runInMemory(t, func(w *world) {
		w.install(hook.Hooks{Filters: []string{"#"}, Transform: func(_ context.Context, _ *hook.Client, m *hook.Message) (hook.Verdict, error) {
			m.Topic = string(m.Payload)
			return hook.Pass(), nil
		}})
		s, p := w.subscriber("s", "#", 0), w.connect("p")
		p.Send(p.Message("fine", "\t", 1), p.Message("\t", "mended", 1))
		p.Expect("PUBACK 1 0x90", "PUBACK 2")
		s.Receive(`mended "mended"`)
		w.sendConnect(NewConnect("a", Will("fine", "\t", 0, nil))).ExpectEnd("CONNACK 0x90")
	}, refuseControlCharacters)
}

func TestStoredControlCharactersAreHeldBack(t *testing.T) {
	t.Parallel()
	runInMemory(t, func(w *world) {
		inflight := w.subscriber("inflight", "z/#", 1, Persistent)
		w.subscriber("offline", "z/#", 1, Persistent).Disconnect()
		w.subscriber("member", "$share/g/z/#", 1, Persistent).Disconnect()
		p := w.connect("p")
		p.Retain("z/\tswitch", "on", 1)
		p.Retain("z/lamp", "off", 1)
		inflight.Expect("PUBLISH z/\tswitch \"on\" qos=1 id=*", `PUBLISH z/lamp "off" qos=1 id=*`)
		w.stop()
		refuseControlCharacters(&w.limits)
		w.start()

		for _, id := range []string{"inflight", "offline", "member"} {
			c := w.resume(id)
			if p := c.Next(); !strings.HasPrefix(p.Text, "PUBLISH z/lamp") {
				w.Fatalf("%s got %s", id, p.Text)
			}
			c.ExpectNothing()
		}
		late := w.subscriber("late", "z/#", 0)
		late.Receive(`z/lamp "off" retain`)
		late.ExpectNothing()
		w.awaitLog("incident=control_character", "held back", "client=late", "publisher=p", `topic="z/\tswitch"`)
		if deleted, err := w.b.DeleteRetained(w.Context(), "z/\tswitch"); deleted != 1 || err != nil {
			w.Errorf("the operator has deleted %d messages: %v", deleted, err)
		}
	})
}
