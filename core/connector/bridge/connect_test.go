package bridge

import (
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core/connector/internal/brokertest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

func TestTheBridgeFallsBackToOlderProtocols(t *testing.T) {
	t.Parallel()
	edge, hub := brokertest.New(t), newScriptedHub(t)
	config := hub.config(takeCommands)
	config.Username, config.Password = "site", "secret"
	runBridge(t, edge, config)
	for i, want := range []mqtt.Connect{{Version: mqtt.V5}, {Version: mqtt.V311, Bridge: true}, {Version: mqtt.V311}} {
		c := hub.accept()
		if got := c.connect; got.Version != want.Version || got.Bridge != want.Bridge || got.CleanStart || string(got.Password) != "secret" {
			t.Fatalf("attempt %d is %+v", i, got)
		}
		c.Version = mqtt.V311
		if i < 2 {
			c.Send(&mqtt.Connack{Reason: mqtt.UnsupportedProtocolVersion})
		} else {
			c.Send(&mqtt.Connack{})
		}
	}
	edge.AwaitLog("sends the bridge's own messages back")
}

func TestTheStateIsPublishedAtBothBrokers(t *testing.T) {
	t.Parallel()
	const topic = "$SYS/broker/connection/edge/state"
	edge, hub := brokertest.New(t), newScriptedHub(t)
	watcher := edge.Connect("watcher")
	watcher.Subscribe(topic, 0)
	config := hub.config(Route{Direction: Out, Filter: "$SYS/broker/connection/#", QoS: 1})
	config.NoStateTopic = false
	runBridge(t, edge, config)
	watcher.Receive(topic + ` "0"`)

	c := hub.accept()
	if w := c.connect.Will; string(w.Topic) != topic || string(w.Payload) != "0" || w.QoS != 1 || !w.Retain {
		t.Fatalf("the will is %+v", w)
	}
	c.Send(&mqtt.Connack{Reason: mqtt.RetainNotSupported})
	if c = hub.accept(); c.connect.Will.Retain {
		t.Fatal("the will is still retained")
	}
	c.Send(&mqtt.Connack{})
	id := c.expect("PUBLISH " + topic + ` "1" qos=1 id=* retain`)
	c.answerPing()
	c.Send(&mqtt.Ack{Type: mqtt.PUBACK, ID: id, Reason: mqtt.NotAuthorized})
	watcher.Receive(topic + ` "1"`)
	edge.AwaitCounts("hub", 0, 0)
	c.expectNothingMore() // the local state matches the route, and still does not cross
	c.Cut()
	watcher.Receive(topic + ` "0"`)
}

func TestTheBridgeLeavesAHubThatHasStalled(t *testing.T) {
	t.Parallel()
	edge, refusing, stalling, spare := brokertest.New(t), newScriptedHub(t), newScriptedHub(t), newScriptedHub(t)
	config := refusing.config(sendAll)
	config.URLs, config.KeepAlive = append(config.URLs, stalling.ln.Addr().String(), spare.ln.Addr().String()), time.Second
	runBridge(t, edge, config)
	device := edge.Connect("device")
	device.Publish("t", "a", 1)
	refusing.accept().Send(&mqtt.Connack{Reason: mqtt.BadUserNameOrPassword})
	stalling.admit(mqtt.Connack{}).expect(`PUBLISH t "a" qos=1 id=1`)
	// Writes that only fill the socket's buffer must not pass for signs of life.
	Eventually(t, "the bridge gives up", func() bool {
		device.Publish("t", "", 0)
		return strings.Contains(edge.Log(), "does not answer")
	})
	spare.accept()
}

func TestTheDefaultClientIDStaysTheSameAndDiffersBetweenBrokers(t *testing.T) {
	t.Parallel()
	idOf := func(edge *brokertest.Broker) string {
		hub := newScriptedHub(t)
		config := hub.config(sendAll)
		config.ClientID = ""
		runBridge(t, edge, config)
		return hub.accept().connect.ClientID
	}
	edge := brokertest.New(t)
	first := idOf(edge)
	edge.Restart()
	if again, other := idOf(edge), idOf(brokertest.New(t)); again != first || other == first || len(first) > 23 {
		t.Errorf("the ids are %q, %q after a restart, and %q at another broker", first, again, other)
	}
}
