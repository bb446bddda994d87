package bridge

import (
	"net"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector/internal/brokertest"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/dial"
	"github.com/weirmq/weir/internal/mqttclient"
	. "github.com/weirmq/weir/internal/mqtttest"
)

var sendAll = Route{Direction: Out, Filter: "#", QoS: 2}

// newEdge starts a broker whose bridge sends everything to a scripted hub, and connects a device to it.
func newEdge(t *testing.T) (edge *brokertest.Broker, hub *scriptedHub, device *Client) {
	edge, hub = brokertest.New(t), newScriptedHub(t)
	runBridge(t, edge, hub.config(sendAll))
	return edge, hub, edge.Connect("device")
}

func TestTheBridgeObeysReceiveMaximum(t *testing.T) {
	t.Parallel()
	edge, hub, device := newEdge(t)
	for _, payload := range []string{"a", "b", "c", "d"} {
		device.Publish("t", payload, 1)
	}
	c := hub.admit(mqtt.Connack{Properties: Int(mqtt.ReceiveMaximum, 2)})
	c.expect(`PUBLISH t "a" qos=1 id=1`, `PUBLISH t "b" qos=1 id=2`)
	c.expectNothingMore()
	c.Ack(mqtt.PUBACK, 1)
	c.expect(`PUBLISH t "c" qos=1 id=3`)
	c.expectNothingMore()
	edge.AwaitCounts("hub", 3, 0)
}

func TestTheBridgeObeysTheOtherLimits(t *testing.T) {
	t.Parallel()
	edge, hub, device := newEdge(t)
	device.Retain("t", "a", 2)
	device.Publish("t", strings.Repeat("x", 100), 1)
	device.Publish("t", "c", 1, mqtt.Properties{}.AddUser("k", "v"))
	c := hub.admit(mqtt.Connack{Properties: Int(mqtt.MaximumQoS, 1).AddInt(mqtt.RetainAvailable, 0).AddInt(mqtt.MaximumPacketSize, 100)})
	c.Ack(mqtt.PUBACK, c.expect(`PUBLISH t "a" qos=1 id=*`))
	c.Ack(mqtt.PUBACK, c.expect(`PUBLISH t "c" qos=1 id=* user:k=v`))
	edge.AwaitCounts("hub", 0, 1)
	edge.AwaitLog("a packet of 108 bytes, and the broker takes at most 100")
	c.Cut()

	device.Publish("t", "d", 1)
	hub.admit(mqtt.Connack{SessionPresent: true, Properties: Int(mqtt.MaximumQoS, 0)}).expect(`PUBLISH t "d"`)
	edge.AwaitCounts("hub", 0, 1)
}

func TestARefusalParksOneMessageOrDelaysAll(t *testing.T) {
	t.Parallel()
	edge, hub, device := newEdge(t)
	for _, payload := range []string{"denied", "later", "last"} {
		device.Publish("t", payload, 1)
	}
	c := hub.admit(mqtt.Connack{})
	c.expect(`PUBLISH t "denied" qos=1 id=1`, `PUBLISH t "later" qos=1 id=2`, `PUBLISH t "last" qos=1 id=3`)
	c.Send(&mqtt.Ack{Type: mqtt.PUBACK, ID: 1, Reason: mqtt.NotAuthorized}, &mqtt.Ack{Type: mqtt.PUBACK, ID: 2, Reason: mqtt.QuotaExceeded},
		&mqtt.Ack{Type: mqtt.PUBACK, ID: 3})

	c = hub.admit(resumed)
	c.Ack(mqtt.PUBACK, c.expect(`PUBLISH t "later" qos=1 id=2 dup`))
	c.Ack(mqtt.PUBACK, c.expect(`PUBLISH t "last" qos=1 id=3 dup`))
	edge.AwaitCounts("hub", 0, 1)
	edge.AwaitLog("the broker refused the message: 0x87 not authorized")
}

func TestQoS2GoesOnWithItsPacketIDsAfterARestart(t *testing.T) {
	t.Parallel()
	edge, hub, device := newEdge(t)
	device.Publish("t", "a", 2)
	device.Publish("t", "b", 2)
	c := hub.admit(mqtt.Connack{})
	c.expect(`PUBLISH t "a" qos=2 id=1`, `PUBLISH t "b" qos=2 id=2`)
	c.Ack(mqtt.PUBREC, 1)
	c.expect("PUBREL 1")
	edge.Restart()
	runBridge(t, edge, hub.config(sendAll))

	c = hub.accept()
	c.Send(&resumed)
	// The PUBREL does not wait for the PINGRESP, so the two may come in either order.
	for range 2 {
		if h, _ := c.read(); h.Type == mqtt.PINGREQ {
			c.Send(Raw(mqtt.AppendPing(nil, mqtt.PINGRESP)))
		} else if h.Type != mqtt.PUBREL {
			t.Fatalf("got %v", h.Type)
		}
	}
	c.expect(`PUBLISH t "b" qos=2 id=2 dup`)
	c.Ack(mqtt.PUBCOMP, 1)
	c.Ack(mqtt.PUBREC, 2)
	c.Ack(mqtt.PUBCOMP, c.expect("PUBREL 2"))
	edge.AwaitCounts("hub", 0, 0)

	// The hub's session may hold any packet id from long ago, so the bridge frees an id before it uses it for a new message.
	edge.Connect("device").Publish("t", "c", 2)
	c.expect("PUBREL 3", `PUBLISH t "c" qos=2 id=3`)
	c.Send(&mqtt.Ack{Type: mqtt.PUBCOMP, ID: 3, Reason: mqtt.PacketIDNotFound})
	c.expectNothingMore()
	edge.AwaitCounts("hub", 1, 0)
}

func TestAMessageThatEndsEveryConnectionIsParked(t *testing.T) {
	t.Parallel()
	refuse := func(c *hubConn) {
		if c.Version == mqtt.V5 {
			c.Send(&mqtt.Disconnect{Reason: mqtt.TopicNameInvalid})
		}
		c.Cut()
	}
	for version, attemptsAlone := range map[mqtt.Version]int{mqtt.V311: strikesToPark, mqtt.V5: 2} {
		t.Run(version.String(), func(t *testing.T) {
			t.Parallel()
			edge, hub := brokertest.New(t), newScriptedHub(t)
			config := hub.config(sendAll)
			config.Version = version
			runBridge(t, edge, config)
			device := edge.Connect("device")
			for _, payload := range []string{"a", "poison", "c"} {
				device.Publish("t", payload, 1)
			}
			c := hub.admit(mqtt.Connack{})
			c.expect(`PUBLISH t "a" qos=1 id=1`, `PUBLISH t "poison" qos=1 id=2`, `PUBLISH t "c" qos=1 id=3`)
			refuse(c)
			c = hub.admit(resumed)
			c.expect(`PUBLISH t "a" qos=1 id=1 dup`)
			c.expectNothingMore()
			c.Ack(mqtt.PUBACK, 1)
			c.expect(`PUBLISH t "poison" qos=1 id=2 dup`, `PUBLISH t "c" qos=1 id=3 dup`)
			refuse(c)
			for range attemptsAlone {
				c = hub.admit(resumed)
				c.expect(`PUBLISH t "poison" qos=1 id=2 dup`)
				refuse(c)
			}
			c = hub.admit(resumed)
			c.Ack(mqtt.PUBACK, c.expect(`PUBLISH t "c" qos=1 id=3 dup`))
			edge.AwaitCounts("hub", 0, 1)
			edge.AwaitLog("the connection ends whenever this message is sent")
		})
	}
}

func TestAFullHubOrAFailingLinkParksNothingInMQTT5(t *testing.T) {
	t.Parallel()
	var s suspect
	d := &core.Delivery{ID: 1, Position: 1}
	for _, err := range []error{mqttclient.Refusal("ended the connection", mqtt.QuotaExceeded, nil), os.ErrDeadlineExceeded, dial.ErrClosed} {
		for range 2 * strikesToPark {
			s.update(&outbound{link: &link{greeted: true, version: mqtt.V5}, inflight: map[uint16]inflight{1: {d, mqtt.PUBACK}}}, err)
		}
		if s.convicts(d) {
			t.Errorf("%v parks a message", err)
		}
	}
}

func TestInflightMessagesTakeBoundedMemory(t *testing.T) {
	t.Parallel()
	_, hub, device := newEdge(t)
	const size, fitting = 4 << 20, maxInflightBytes / (4 << 20)
	for range fitting + 5 {
		device.Publish("t", strings.Repeat("x", size), 1)
	}
	c := hub.admit(mqtt.Connack{})
	c.expect(slices.Repeat([]string{"PUBLISH t (4194304 bytes) qos=1 id=*"}, fitting+1)...)
	late := 0 // the messages that were on their way to the bridge when it reached the limit
	for range 8 {
		c.Ack(mqtt.PUBREL, 999)
		for h, _ := c.read(); h.Type != mqtt.PUBCOMP; h, _ = c.read() {
			late++
		}
	}
	if late > 2 {
		t.Errorf("%d messages came beyond the limit", late)
	}
}

func TestRetainedMessagesAreSentAgainToAHubThatHasLostItsSession(t *testing.T) {
	t.Parallel()
	edge, hub := brokertest.New(t), newScriptedHub(t)
	edge.Connect("device").Retain("lamp", "on", 0)
	runBridge(t, edge, hub.config(sendAll))
	for _, connack := range []mqtt.Connack{{}, resumed, {}} {
		c := hub.admit(connack)
		if !connack.SessionPresent {
			c.Ack(mqtt.PUBACK, c.expect(`PUBLISH lamp "on" qos=1 id=* retain`))
		}
		edge.AwaitCounts("hub", 0, 0)
		c.expectNothingMore()
		c.Cut()
	}
}

func TestAMessageWhoseRouteHasGoneIsParked(t *testing.T) {
	t.Parallel()
	edge, hub := brokertest.New(t), newScriptedHub(t)
	runBridge(t, edge, newScriptedHub(t).config(sendAll))
	edge.Connect("device").Publish("old", "", 1)
	runBridge(t, edge, hub.config(Route{Direction: Out, Filter: "new", QoS: 1}))
	hub.admit(mqtt.Connack{})
	edge.AwaitCounts("hub", 0, 1)
	edge.AwaitLog("no route matches")
}

func TestRetainedMessagesAreSentAgainUnderANewPrefix(t *testing.T) {
	t.Parallel()
	edge, hub := brokertest.New(t), newScriptedHub(t)
	edge.Connect("device").Retain("lamp", "on", 1)
	for _, prefix := range []string{"old/", "new/"} {
		runBridge(t, edge, hub.config(Route{Direction: Out, Filter: "#", QoS: 1, RemotePrefix: prefix}))
		c := hub.admit(resumed)
		c.Ack(mqtt.PUBACK, c.expect("PUBLISH "+prefix+`lamp "on" qos=1 id=* retain`))
		edge.AwaitCounts("hub", 0, 0)
	}
}

func TestALowerQoSWaitsForThePubrelOfItsPublisher(t *testing.T) {
	t.Parallel()
	edge, hub, device := newEdge(t)
	device.Publish("t", "a", 2)
	edge.Connect("other").Publish("t", "unrelated", 1)
	device.Publish("t", "b", 1)
	device.Publish("t", "refused", 2)
	device.Publish("t", "d", 1)
	c := hub.admit(mqtt.Connack{})
	c.expect(`PUBLISH t "a" qos=2 id=1`, `PUBLISH t "unrelated" qos=1 id=2`)
	c.expectNothingMore()
	c.Ack(mqtt.PUBREC, 1)
	c.expect("PUBREL 1", `PUBLISH t "b" qos=1 id=3`, `PUBLISH t "refused" qos=2 id=4`)
	c.expectNothingMore()
	c.Send(&mqtt.Ack{Type: mqtt.PUBREC, ID: 4, Reason: mqtt.NotAuthorized})
	c.expect(`PUBLISH t "d" qos=1 id=5`)
}

func TestNothingWaitsForAPubrelIfTheHubIsWeir(t *testing.T) {
	t.Parallel()
	_, hub, device := newEdge(t)
	device.Publish("t", "a", 2)
	device.Publish("t", "b", 1)
	weir := brokertest.New(t)
	conn, err := net.Dial("tcp", weir.Addr)
	must(t, err)
	probe, c := Wrap(t, conn, mqtt.V5), hub.accept()
	probe.Send(Raw(c.connect.Append(nil)))
	c.Send(&mqtt.Connack{Properties: probe.Expect("CONNACK 0x00").Properties})
	c.answerPing()
	c.expect(`PUBLISH t "a" qos=2 id=1`, `PUBLISH t "b" qos=1 id=2`)
}
