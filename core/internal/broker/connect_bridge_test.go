package broker

import (
	"context"
	"testing"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/sdk/go/hook"
)

func TestABridgeGetsNoEchoAndKeepsTheRetainFlag(t *testing.T) {
	t.Parallel()
	for _, v := range []mqtt.Version{mqtt.V31, mqtt.V311} {
		t.Run(v.String(), func(t *testing.T) {
			runRestarts(t, func(w *world, restart func()) {
				edge := w.subscriber("edge", "#", 1, Version(v), Bridge, Persistent)
				edge.Subscribe("$share/g/jobs", 1)
				edge.Retain("from/edge", "a", 1)
				w.connect("device").Retain("lamp", "on", 0)
				edge.Receive(`lamp "on" retain`)
				edge.Disconnect()
				restart()

				w.connect("device").Retain("lamp", "", 1)
				edge = w.resume("edge", Version(v), Bridge)
				edge.Receive(`lamp "" qos=1 id=* retain`)
				edge.Subscribe("#", 1) // a bridge subscribes at every connection, and must not get its own retained message
				edge.Publish("from/edge", "b", 1)
				edge.ExpectNothing()
			})
		})
	}
}

func TestAClientMayPublishOnlyItsOwnBridgeState(t *testing.T) {
	t.Parallel()
	const state = "$SYS/broker/connection/edge/state"
	runHooked(t, func(w *world) {
		watcher := w.subscriber("watcher", "$SYS/broker/connection/#", 0)
		edge := w.connect("edge", Version(mqtt.V311), Bridge, Will(state, "0", 1, nil), RetainWill)
		edge.Retain(state, "1", 1)
		watcher.Receive(state + ` "1"`)
		other := w.connect("other")
		other.Send(other.Message(state, "forged", 1))
		other.Expect("PUBACK 1 0x87")
		w.cut(edge, "edge")
		watcher.Receive(state + ` "0"`)
		w.subscriber("late", state, 0).Receive(state + ` "0" retain`)

		w.install(hook.Hooks{AuthorizePublish: func(context.Context, *hook.Client, *hook.Access) (hook.Verdict, error) {
			return hook.Verdict{Decision: hook.Denied}, nil
		}})
		edge = w.connect("edge", Version(mqtt.V311), Bridge, Will(state, "0", 1, nil))
		edge.Retain(state, "1", 1)
		w.cut(edge, "edge")
		watcher.ExpectNothing()
	})
}
