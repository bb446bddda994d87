package broker

import (
	"fmt"
	"strings"
	"testing"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

func TestAnswersOvertakeTheMessagesOfASlowReader(t *testing.T) {
	t.Parallel()
	notOnCluster(t, "it is about the output of one connection")
	const count, size = 150, 20_000
	run(t, func(w *world) {
		watcher, slow, p := w.subscriber("watcher", "done", 0), w.subscriber("slow", "t/#", 0), w.connect("p")
		w.flood(p, count, func(i int) *mqtt.Publish { return p.Message(fmt.Sprint("t/", i), strings.Repeat("x", size), 0) })
		w.awaitLoops()
		subscribe := &mqtt.Subscribe{ID: 7, Subscriptions: filters(0, "other")}
		unsubscribe := &mqtt.Unsubscribe{ID: 8, Filters: []string{"t/#"}}
		slow.Send(Ping, slow.Message("nobody", "", 1), subscribe, Ping, unsubscribe, Ping, slow.Message("done", "", 0))
		watcher.Receive(`done ""`)

		var early, late []string
		for messages := 0; len(early)+len(late) < 6; {
			switch text := slow.Next().Text; {
			case text == fmt.Sprintf("PUBLISH t/%d (%d bytes)", messages, size):
				messages++
			case messages < count:
				early = append(early, text)
			default:
				late = append(late, text)
			}
		}
		w.equal(early, []string{"PINGRESP", "PUBACK 2", "SUBACK 0x00", "PINGRESP"})
		w.equal(late, []string{"UNSUBACK 0x00", "PINGRESP"})
	})
}
