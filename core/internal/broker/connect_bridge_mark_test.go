package broker

import (
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/bridgemark"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/sdk/go/hook"
)

// marked gives a CONNECT the property with which a bridge of Weir announces itself.
func marked(p *mqtt.Connect) { p.Properties = bridgemark.Add(p.Properties) }

func TestRetainedQoS0IsStoredOnlyForAMarkedBridge(t *testing.T) {
	t.Parallel()
	runInMemory(t, func(w *world) {
		w.subscriber("bridge", "#", 1, Persistent, marked).Disconnect()
		w.subscriber("at QoS 0", "#", 0, Persistent, marked).Disconnect()
		w.subscriber("client", "#", 1, Persistent).Disconnect()
		restarts["crash"](w)
		clean, p := w.subscriber("clean", "#", 1, marked), w.connect("p")
		p.Retain("lamp", "on", 0)
		p.Publish("lamp", "not retained", 0)
		p.Retain("lamp", "", 0)
		clean.Receive(`lamp "on"`, `lamp "not retained"`, `lamp ""`)
		w.flush()
		restarts["crash"](w)

		w.equal(w.b.Stats().Queued, int64(2))
		w.resume("bridge", marked).Receive(`lamp "on" qos=1 id=1`, `lamp "" qos=1 id=2`)
	})
}

func TestRetainedQoS0IsStoredIfAnyOfABridgesFiltersAsks(t *testing.T) {
	t.Parallel()
	runInMemory(t, func(w *world) {
		for id, filters := range map[string][2]string{"a": {"lamp", "#"}, "b": {"#", "lamp"}} {
			bridge := w.subscriber(id, filters[0], 0, Persistent, marked)
			bridge.Subscribe(filters[1], 1)
			bridge.Disconnect()
		}
		w.connect("p").Retain("lamp", "on", 0)
		w.flush()
		w.resume("a", marked).Receive(`lamp "on" qos=1 id=1`)
		w.resume("b", marked).Receive(`lamp "on" qos=1 id=1`)
	})
}

func TestAMarkedBridgeMissesNoMessageThatWasRetainedBeforeItSubscribed(t *testing.T) {
	t.Parallel()
	runInMemory(t, func(w *world) {
		p := w.connect("p")
		p.Retain("a", "1", 0)
		p.Retain("b", "2", 0)
		w.flush()
		w.subscriber("bridge", "#", 1, Persistent, marked, With(mqtt.ReceiveMaximum, 1)).Expect(`PUBLISH a "1" qos=1 id=* retain`)
		restarts["stop"](w)
		w.resume("bridge", marked).Receive(`a "1" qos=1 id=* dup retain`, `b "2" qos=1 id=* retain`)
	})
}

func TestTheReceiveHooksApplyToAMarkedBridgesRetainedQoS0(t *testing.T) {
	t.Parallel()
	runInMemory(t, func(w *world) {
		w.inline = hook.AuthorizeReceive
		w.install(denySecretsStably)
		w.subscriber("bridge", "#", 1, Persistent, marked).Disconnect()
		p := w.connect("p")
		p.Retain("secret", "1", 0)
		p.Retain("open", "2", 0)
		w.flush()
		w.resume("bridge", marked).Receive(`open "2" qos=1 id=*`)
	})
}

func TestAMarkedBridgeIsDisconnectedOnlyByATemporaryRefusal(t *testing.T) {
	t.Parallel()
	runInMemory(t, func(w *world) {
		w.subscriber("full", "t", 1, Persistent, marked).Disconnect()
		w.fillBacklog(w.connect("filler"), "t")
		w.connect("p").Retain("t", "not stored", 0)
		w.flush()
		w.equal(w.b.Stats().Queued, int64(11))

		witness, bridge := w.subscriber("witness", "later", 1), w.connect("bridge", marked)
		bridge.Send(bridge.Message("$SYS/t", "", 1))
		bridge.Expect("PUBACK 1 0x87")
		bridge.Send(bridge.Message("t", "", 1), bridge.Message("later", "", 1))
		bridge.ExpectEnd("DISCONNECT 0x97")

		var plugin flakyPlugin
		w.install(hook.Hooks{AuthorizePublish: denySecrets}, hook.Hooks{AuthorizePublish: plugin.authorize})
		bridge = w.connect("bridge", marked)
		bridge.Send(bridge.Message("secret", "", 1))
		bridge.Expect("PUBACK 1 0x87")
		plugin.down.Store(true)
		bridge.Send(bridge.Message("later", "", 1))
		bridge.ExpectEnd("DISCONNECT 0x83")
		witness.ExpectNothing()
	}, refuseAtOneMiB)
}

// A node of level 1 would not store the message, and its store would then differ from those of the others.
func TestRetainedQoS0IsStoredOnlyOnceEveryMemberHasItsLevel(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory/cluster")
	w.appendJoin("old", 1, 1)
	w.awaitFeatureLevel(1)
	w.stop()
	w.heartbeat = 100 * time.Millisecond
	w.start()
	w.subscriber("bridge", "t", 1, Persistent, marked).Disconnect()
	w.connect("p").Retain("t", "on", 0)
	w.flush()
	w.equal([]int64{w.b.Stats().Retained, w.b.Stats().Queued}, []int64{1, 0})
}
