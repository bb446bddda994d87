package broker

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/sdk/go/hook"
)

func TestOneReadKeepsItsOrderWhereverItsFanoutBatchesEnd(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		all, some := w.subscriber("all", "#", 0), w.subscriber("some", "b", 0)
		c := w.connect("c", Will("will", "last", 0, nil))
		var packets []Appender
		var forAll, forSome []string
		for i := range 3 * maxFanoutBatch {
			topic := []string{"a/1", "a/2", "b"}[i%2+i/(2*maxFanoutBatch)]
			p := c.Message(topic, fmt.Sprint(i), 0)
			switch i % 83 {
			case 70:
				p = c.Message(topic, fmt.Sprint(i), 1)
			case 73:
				p.Retain = true
			case 76, 77: // the broker reuses the alias's buffer, so the second topic overwrites the first
				p.Properties = Int(mqtt.TopicAlias, 1)
			case 80, 81: // it also reuses the buffer for the properties that remain without the alias
				p.Properties = Int(mqtt.TopicAlias, 2).AddUser("n", fmt.Sprint(i))
			}
			want := fmt.Sprintf(`%s "%d"`, topic, i)
			if i%83 == 80 || i%83 == 81 {
				want += fmt.Sprintf(" user:n=%d", i)
			}
			packets, forAll = append(packets, p), append(forAll, want)
			if topic == "b" {
				forSome = append(forSome, want)
			}
		}
		c.Send(append(packets, c.Message("a", "x", 0), c.Message("a", "y", 0), c.Message("bad/#", "", 0))...)
		all.Receive(append(forAll, `a "x"`, `a "y"`, `will "last"`)...)
		some.Receive(forSome...)
		some.ExpectNothing()
	})
}

func TestASubscriptionTakesEffectInTheMiddleOfARead(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		c := w.subscriber("c", "t", 0)
		c.Send(c.Message("t", "1", 0), c.Message("t", "2", 0), &mqtt.Unsubscribe{ID: 9, Filters: []string{"t"}}, c.Message("t", "3", 0))
		c.Receive(`t "1"`, `t "2"`)
		c.Expect("UNSUBACK 0x00")
		c.ExpectNothing()
	})
}

func TestAConnectIsAnsweredRightAfterABurst(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		c := w.subscriber("c", "t", 0)
		c.Send(c.Message("t", strings.Repeat("x", maxUnwrittenOutput+1), 0))
		c.Next()
		for i := range 2 { // one connection on each event loop
			w.connect(fmt.Sprint(i)).ExpectNothing()
		}
	})
}

func TestSharedPayloadsOfOneReadArriveWhole(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		var subscribers []*Client
		for i := range 20 {
			subscribers = append(subscribers, w.subscriber(fmt.Sprint(i), "t", 0))
		}
		c := w.connect("c")
		var packets []Appender
		var payloads []string
		for i, size := range []int{2000, 3000, 10, 4000, 4000, 900, 20_000, 2000} {
			payloads = append(payloads, strings.Repeat(fmt.Sprint(i), size))
			packets = append(packets, c.Message("t", payloads[i], 0))
		}
		c.Send(packets...)
		for _, s := range subscribers {
			for i, want := range payloads {
				if got := s.Next(); string(got.Publish.Payload) != want {
					w.Fatalf("message %d is %s", i, got.Text)
				}
			}
		}
	})
}

func TestEveryMessageOfAFanoutBatchKeepsTheExpiryOfItsTransform(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		w.install(hook.Hooks{Filters: []string{"#"}, Transform: func(_ context.Context, _ *hook.Client, m *hook.Message) (hook.Verdict, error) {
			m.Properties.Expires, m.Properties.Expiry = true, 5
			return hook.Pass(), nil
		}})
		watcher, c := w.subscriber("watcher", "#", 0), w.connect("c")
		c.Send(c.Message("t", "1", 0), c.Message("t", "2", 0))
		watcher.Receive(`t "1" expiry=5`, `t "2" expiry=5`)
	})
}
