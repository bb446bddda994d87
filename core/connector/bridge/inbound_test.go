package bridge

import (
	"strings"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector/internal/brokertest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

var takeCommands = Route{Direction: In, Filter: "#", QoS: 2, RemotePrefix: "site/", LocalPrefix: "cmd/"}

// admitReceiver is admit for a bridge with the route takeCommands.
func (h *scriptedHub) admitReceiver(connack mqtt.Connack) *hubConn {
	h.t.Helper()
	c := h.accept()
	c.Send(&connack)
	c.grant("SUBSCRIBE site/# qos=2")
	c.answerPing()
	return c
}

func TestAnIncomingQoS2MessageIsPublishedOnce(t *testing.T) {
	t.Parallel()
	edge, hub := brokertest.New(t), newScriptedHub(t)
	runBridge(t, edge, hub.config(takeCommands))
	c := hub.admitReceiver(mqtt.Connack{})
	message := &mqtt.Publish{Topic: []byte("site/a"), Payload: []byte("first"), QoS: 2, ID: 7, Properties: Int(mqtt.SubscriptionID, 1)}
	c.Send(message)
	c.expect("PUBREC 7")
	edge.Restart()
	runBridge(t, edge, hub.config(takeCommands))
	device := edge.Connect("device")
	device.Subscribe("cmd/#", 0)

	c = hub.admitReceiver(resumed)
	message.Dup = true
	c.Send(message)
	c.expect("PUBREC 7")
	device.ExpectNothing()
	c.Cut()

	// A hub that has lost its session uses the packet id for another message, even if only its repetition arrives.
	c = hub.admitReceiver(mqtt.Connack{})
	message.Payload = []byte("second")
	c.Send(message)
	c.expect("PUBREC 7")
	device.Receive(`cmd/a "second"`)
	c.Cut()

	// So does another hub that has a session of its own.
	c = hub.admitReceiver(resumed)
	message.Payload, message.Dup = []byte("third"), false
	c.Send(message)
	c.expect("PUBREC 7")
	device.Receive(`cmd/a "third"`)
}

func TestAnIncomingMessageIsNotAcknowledgedWhileThereIsNoRoomForIt(t *testing.T) {
	t.Parallel()
	edge, hub := brokertest.New(t, func(l *core.Limits) { l.MaxBacklog, l.RefuseWhenFull = 64<<10, true }), newScriptedHub(t)
	device := edge.Connect("device", Persistent)
	device.Subscribe("cmd/full", 1)
	device.Disconnect()
	watcher := edge.Connect("watcher")
	watcher.Subscribe("cmd/later", 0)
	runBridge(t, edge, hub.config(takeCommands, Route{Direction: Out, Filter: "up", QoS: 1}))
	c := hub.admitReceiver(mqtt.Connack{})
	c.Send(c.Message("site/full", strings.Repeat("x", 64<<10), 1))
	c.expect("PUBACK 1")
	c.Send(c.Message("site/full", "refused", 1), c.Message("site/later", "must not overtake", 1))
	c.ExpectEnd()
	edge.AwaitLog("this broker has no room for an incoming message: a subscriber's backlog is full")
	watcher.ExpectNothing()

	// The other direction goes on meanwhile, on a connection that leaves the incoming messages with the hub.
	watcher.Publish("up", "reading", 1)
	c = hub.admitReceiver(resumed)
	c.Send(c.Message("site/later", "must not overtake", 1))
	c.Ack(mqtt.PUBACK, c.expect(`PUBLISH up "reading" qos=1 id=*`))
	c.ExpectEnd()
	watcher.ExpectNothing()
	c = hub.admitReceiver(resumed)
	c.Send(c.Message("site/later", "in its turn", 1))
	watcher.Receive(`cmd/later "in its turn"`)
}

func TestAnIncomingMessageThatCanNeverBePublishedIsReported(t *testing.T) {
	t.Parallel()
	edge, hub := brokertest.New(t, func(l *core.Limits) { l.MaxTopicLevels, l.MaxPacketSize = 3, 1000 }), newScriptedHub(t)
	runBridge(t, edge, hub.config(takeCommands))
	c := hub.admitReceiver(mqtt.Connack{})
	c.Send(c.Message("site/a/b/c", "", 0), c.Message("site/a/b/c", "", 1))
	c.expect("PUBACK 1 0x90")
	c.Send(c.Message("site/a", strings.Repeat("x", 1000), 2))
	c.expect("PUBREC 2 0x83")
	c.Send(c.Message("site/a", "", 1))
	c.expect("PUBACK 3")
	edge.AwaitLog("a topic may have at most 3 levels")
	edge.AwaitLog("the limit is 1000")
}

func TestTheFiltersOfRemovedRoutesAreUnsubscribed(t *testing.T) {
	t.Parallel()
	edge, hub := brokertest.New(t), newScriptedHub(t)
	watcher := edge.Connect("watcher")
	watcher.Subscribe("#", 0)
	runBridge(t, edge, hub.config(takeCommands))
	hub.admitReceiver(mqtt.Connack{})
	runBridge(t, edge, hub.config(Route{Direction: In, Filter: "other", QoS: 1}))
	c := hub.accept()
	c.Send(&resumed)
	id := c.expect("UNSUBSCRIBE [site/#]")
	c.Send(c.Message("site/queued", "", 1))
	c.expect("PUBACK 1")
	c.Send(&mqtt.Suback{Type: mqtt.UNSUBACK, ID: id, Reasons: []mqtt.Reason{0}})
	c.Send(&mqtt.Suback{Type: mqtt.SUBACK, ID: c.expect("SUBSCRIBE other qos=1"), Reasons: []mqtt.Reason{mqtt.NotAuthorized}})
	edge.AwaitLog(`refused the filter \"other\": 0x87 not authorized`)
	watcher.ExpectNothing()
}

func TestANewEdgeGetsTheRetainedMessagesOfAnOldSession(t *testing.T) {
	t.Parallel()
	hub := brokertest.New(t)
	hub.Connect("backend").Retain("site/lamp", "on", 2)
	for range 2 {
		edge := brokertest.New(t)
		device := edge.Connect("device")
		device.Subscribe("cmd/#", 0)
		config := Config{URLs: []string{hub.Addr}, ClientID: "edge", Routes: []Route{takeCommands}}
		runBridge(t, edge, config)
		device.Receive(`cmd/lamp "on"`)
		edge.AwaitLog("connector is up")
		runBridge(t, edge, config) // a later connection does not get it again
		Eventually(t, "the bridge is up again", func() bool { return strings.Count(edge.Log(), "connector is up") == 2 })
		hub.Connect("backend").Publish("site/end", "", 0)
		device.Receive(`cmd/end ""`)
		edge.Apply()
	}
}
