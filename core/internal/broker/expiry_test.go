package broker

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// awaitQueued advances the clock, and waits until the sweeps have left n messages in the store.
func (w *world) awaitQueued(n int64, seconds int) {
	w.Helper()
	w.advance(time.Duration(seconds) * time.Second)
	Eventually(w.T, fmt.Sprint(n, " messages are queued"), func() bool {
		for _, node := range w.nodes() {
			node.b.sweeper.Tick()
		}
		return w.b.Stats().Queued == n
	})
}

func TestExpiredMessagesLeaveABacklogThatNobodyReads(t *testing.T) {
	t.Parallel()
	for _, filter := range []string{"t", sharedFilter} {
		t.Run(filter, func(t *testing.T) {
			runRestarts(t, func(w *world, restart func()) {
				w.cut(w.subscriber("c", filter, 1, Persistent), "c")
				p, payload := w.connect("p"), strings.Repeat("x", 3000)
				// The backlog takes several pages of a sweep, and its messages expire in no order.
				for i := range 30 {
					lifetime := [][]mqtt.Properties{nil, {Int(mqtt.MessageExpiry, 20)}, {Int(mqtt.MessageExpiry, 5)}}[i%3]
					p.Publish("t", []string{fmt.Sprint(i), payload, payload}[i%3], 1, lifetime...)
				}
				w.awaitQueued(20, 6)
				w.equal(w.stats().Incidents["message_expired"], int64(10))
				restart()
				w.awaitQueued(10, 15)
				c := w.resume("c")
				for i := 0; i < 30; i += 3 {
					c.Receive(fmt.Sprintf(`t "%d" qos=1 id=*`, i))
				}
				c.ExpectNothing()
			})
		})
	}
}

func TestExpiredMessagesLeaveTheBacklogOfAClientThatDoesNotAcknowledge(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		c, p := w.subscriber("c", "t", 1, Persistent, With(mqtt.ReceiveMaximum, 1)), w.connect("p")
		for _, payload := range []string{"sent", "expires", "expires"} {
			p.Publish("t", payload, 1, Int(mqtt.MessageExpiry, 5))
		}
		p.Publish("t", "stays", 1)
		sent := c.Next()
		w.awaitQueued(2, 6)
		c.Ack(mqtt.PUBACK, sent.ID)
		c.Receive(`t "stays" qos=1 id=*`)
	})
}
