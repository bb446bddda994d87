package broker

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// restartAdjusted restarts the broker with changed options or listener settings.
func (w *world) restartAdjusted(adjust func(*Options, *Listener)) {
	w.stop()
	w.adjust = adjust
	w.start()
}

func TestAListenersConnectionLimit(t *testing.T) {
	t.Parallel()
	notOnCluster(t, limitsArePerNode)
	run(t, func(w *world) {
		w.restartAdjusted(func(_ *Options, l *Listener) { l.MaxConnections = 2 })
		a, b := w.connect("a"), w.connect("b")
		w.sendConnect(NewConnect("c")).Expect("CONNACK 0x97")
		w.awaitLog("connection_limit", "the listener has its limit of 2")
		w.connect("a") // a takeover succeeds at the limit
		a.ExpectEnd("DISCONNECT 0x8E")
		w.cut(b, "b")
		w.connect("c")
	})
}

func TestAListenersConnectionRate(t *testing.T) {
	t.Parallel()
	notOnCluster(t, limitsArePerNode)
	run(t, func(w *world) {
		w.restartAdjusted(func(_ *Options, l *Listener) { l.ConnectionRate = 4 })
		for i := range 4 {
			w.connect(fmt.Sprint(i))
		}
		w.sendConnect(NewConnect("v5")).Expect("CONNACK 0x9F")
		w.sendConnect(NewConnect("v3", Version(mqtt.V311))).Expect("CONNACK 0x88")
		w.advance(250 * time.Millisecond) // the refused connections have not counted against the rate
		w.connect("later")
		w.sendConnect(NewConnect("v5")).Expect("CONNACK 0x9F")
		w.expectCount("connection_rate", 3)
	})
}

func TestAMessageRateSlowsAndDropsNothing(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		w.restartAdjusted(func(_ *Options, l *Listener) { l.MessageRate = 2 })
		watcher, c := w.subscriber("watcher", "#", 0), w.connect("fast", KeepAlive(1), Will("will", "", 0, nil))
		var burst []Appender
		for i := range 8 {
			burst = append(burst, c.Message("t", fmt.Sprint(i), 0))
		}
		c.Send(append(burst, &mqtt.Disconnect{})...)
		watcher.Receive(`t "0"`, `t "1"`)
		for i := 2; i < 8; i++ { // this takes longer than the client's keep alive
			watcher.ExpectNothing()
			w.advance(500 * time.Millisecond)
			watcher.Receive(fmt.Sprintf(`t "%d"`, i))
		}
		c.ExpectEnd()
		watcher.ExpectNothing()
		w.awaitLog("throttled", "client=fast", "2 messages a second")
	})
}

func TestAByteRateLetsALargeMessagePassAndThenWaits(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		w.restartAdjusted(func(_ *Options, l *Listener) { l.ByteRate = 1000 })
		c := w.connect("fast")
		c.Publish("t", strings.Repeat("x", 3000), 1)
		c.ExpectNothing() // a ping is still answered
		c.Send(c.Message("t", "", 1))
		w.awaitLog("throttled", "1000 bytes a second")
		w.advance(1900 * time.Millisecond)
		w.expectSilence(c)
		w.advance(200 * time.Millisecond)
		c.Expect("PUBACK 2")
	})
}

func TestPlainAcknowledgementsAreOutsideTheByteRate(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		w.restartAdjusted(func(_ *Options, l *Listener) { l.ByteRate = 100 })
		c := w.connect("c")
		for range 100 {
			c.Send(&mqtt.Ack{Type: mqtt.PUBACK, ID: 1})
		}
		c.Publish("t", "", 1)
		padded := &mqtt.Ack{Type: mqtt.PUBACK, ID: 1, Properties: mqtt.Properties{}.AddString(mqtt.ReasonString, strings.Repeat("x", 300))}
		c.Send(padded, padded)
		w.awaitLog("throttled", "100 bytes a second")
	})
}

func TestATakeoverLosesNothingThatWasThrottled(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		w.restartAdjusted(func(_ *Options, l *Listener) { l.MessageRate = 1 })
		watcher, c := w.subscriber("watcher", "#", 0), w.connect("fast")
		c.Send(c.Message("t", "1", 0), c.Message("t", "2", 0), c.Message("t", "3", 0))
		w.awaitLog("throttled")
		w.connect("fast")
		watcher.Receive(`t "1"`, `t "2"`, `t "3"`)
	})
}
