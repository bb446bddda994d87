//go:build mosquitto

package e2e

import (
	"fmt"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testcert"
)

func TestBridgeToMosquitto(t *testing.T) {
	t.Parallel()
	testBridgeTo(t, func(t *testing.T) endpoint { return startMosquitto(t).endpoint })
}

func TestBridgeToMosquittoWithAClientCertificate(t *testing.T) {
	t.Parallel()
	ca, address := testcert.NewCA(t, "root"), FreeAddress(t)
	cert := ca.Server()
	hub := startMosquitto(t, mosquittoListener(address), "cafile "+ca.File(), "certfile "+cert.File(), "keyfile "+cert.KeyFile(), "require_certificate true")
	testClientCertificate(ca, hub.endpoint, "tls://"+address)
}

// limitedHub is a Mosquitto with a limit, and a Weir edge whose bridge to it is cut at first. The bridge therefore finds all that
// the test has published in its backlog, and sends as much at once as it may.
type limitedHub struct {
	edge             *weirBroker
	link             *linkProxy
	publisher, atHub *Client
}

// startLimitedHub takes the lines for mosquitto.conf. A limit of a listener, such as max_qos, applies only to the bridge.
func startLimitedHub(t *testing.T, protocol string, lines ...string) *limitedHub {
	t.Helper()
	address := FreeAddress(t)
	hub := startMosquitto(t, append([]string{mosquittoListener(address)}, lines...)...)
	h := &limitedHub{link: startProxy(t, address), atHub: hub.connect("watcher", With(mqtt.ReceiveMaximum, 1000))}
	h.atHub.SubscribeWith(mqtt.Subscription{Filter: "t/#", QoS: 1, RetainAsPublished: true}, nil)
	h.link.cut()
	h.edge = startWeir(t, bridgeSection("tcp://"+h.link.address, keyLine("protocol", protocol), routeSection("out", "t/#", 2)))
	h.publisher = h.edge.connect("p")
	return h
}

// expect restores the link, and checks which messages reach the hub, and that the backlog empties.
func (h *limitedHub) expect(patterns ...string) {
	h.edge.t.Helper()
	h.link.restore()
	h.atHub.Receive(patterns...)
	awaitBacklog(h.edge.Server, "hub", 0)
}

// expectOneConnection checks that the hub has had no reason to close the bridge's connection.
func (h *limitedHub) expectOneConnection() {
	h.edge.t.Helper()
	h.edge.awaitConnectorLines(1, "hub", logUp)
	if n := h.edge.connectorLines("hub", logUp); n != 1 {
		h.edge.t.Errorf("the bridge has connected %d times", n)
	}
}

func TestBridgeObeysMaximumQoS(t *testing.T) {
	t.Parallel()
	for limit, flags := range []string{"", " qos=1 id=*"} {
		t.Run(fmt.Sprint(limit), func(t *testing.T) {
			t.Parallel()
			h := startLimitedHub(t, "5", fmt.Sprint("max_qos ", limit))
			h.publisher.Publish("t/a", "2", 2)
			h.publisher.Publish("t/a", "1", 1)
			h.expect(`t/a "2"`+flags, `t/a "1"`+flags)
			h.expectOneConnection()
			h.edge.expectParked()
		})
	}
}

func TestBridgeObeysRetainAvailable(t *testing.T) {
	t.Parallel()
	h := startLimitedHub(t, "5", "retain_available false")
	h.publisher.Retain("t/a", "retained", 1)
	h.publisher.Publish("t/a", "next", 1)
	h.expect(`t/a "retained" qos=1 id=*`, `t/a "next" qos=1 id=*`)
	h.expectOneConnection()
	h.edge.expectParked()
}

// Mosquitto counts only QoS 2 messages against its limit, since it answers those at QoS 1 at once.
func TestBridgeObeysReceiveMaximum(t *testing.T) {
	t.Parallel()
	h := startLimitedHub(t, "5", "max_inflight_messages 2")
	var want []string
	for n := range 30 {
		h.publisher.Publish("t/a", fmt.Sprint(n), 2)
		want = append(want, fmt.Sprintf(`t/a "%d" qos=1 id=*`, n))
	}
	h.expect(want...)
	h.expectOneConnection()
	h.edge.expectParked()
}

// In MQTT 3.1.1 the hub cannot announce its limit, and closes the connection instead.
func TestBridgeParksAMessageAboveMaximumPacketSize(t *testing.T) {
	t.Parallel()
	for protocol, cause := range map[string]string{"5": "at most 1000", "3.1.1": "the connection ends whenever this message is sent"} {
		t.Run(protocol, func(t *testing.T) {
			t.Parallel()
			h := startLimitedHub(t, protocol, "max_packet_size 1000")
			h.publisher.Publish("t/a", "before", 2)
			h.publisher.Publish("t/large", strings.Repeat("x", 1000), 2)
			h.publisher.Publish("t/a", "after", 2)
			h.expect(`t/a "before" qos=1 id=*`, `t/a "after" qos=1 id=*`)
			h.edge.expectParked(cause)
		})
	}
}

func TestBridgeParksAMessageThatMosquittoTakesForMalformed(t *testing.T) {
	t.Parallel()
	for cause, bad := range map[string]*mqtt.Publish{
		"malformed packet":      {Topic: []byte("t/with\ttab"), QoS: 1, ID: 9},
		"closed the connection": {Topic: []byte("t/a"), QoS: 1, ID: 9, Properties: mqtt.Properties{}.AddUser("k", "two\nlines")},
	} {
		t.Run(cause, func(t *testing.T) {
			t.Parallel()
			h := startLimitedHub(t, "5")
			h.publisher.Publish("t/a", "before", 2)
			h.publisher.Complete(bad)
			h.publisher.Publish("t/a", "after", 2)
			h.expect(`t/a "before" qos=1 id=*`, `t/a "after" qos=1 id=*`)
			h.edge.expectParked(cause)
		})
	}
}

// Mosquitto does not announce this limit, and answers with a code that MQTT 5 does not allow there.
func TestBridgeParksAMessageAboveMessageSizeLimit(t *testing.T) {
	t.Parallel()
	h := startLimitedHub(t, "5", "message_size_limit 100")
	h.publisher.Publish("t/one", strings.Repeat("x", 500), 1)
	h.publisher.Publish("t/two", strings.Repeat("x", 500), 2)
	h.publisher.Publish("t/a", "after", 1)
	h.expect(`t/a "after" qos=1 id=*`)
	h.edge.expectParked("t/one", "t/two")
}

func TestBridgeKeepsTheOrderOfMixedQoSIntoMosquitto(t *testing.T) {
	t.Parallel()
	h := startLimitedHub(t, "5")
	var want []string
	for i := range 6 {
		h.publisher.Publish("t/a", fmt.Sprint(i), mqtt.QoS(2-i%2))
		want = append(want, fmt.Sprintf(`t/a "%d" qos=1 id=*`, i))
	}
	h.expect(want...)
}

func TestBridgeGetsMoreRetainedMessagesThanMosquittoQueues(t *testing.T) {
	t.Parallel()
	const count = 1500
	hub := startMosquitto(t)
	backend := hub.connect("backend")
	for i := range count {
		backend.Send(&mqtt.Publish{Topic: fmt.Append(nil, "t/", i), Payload: []byte("on"), QoS: 1, ID: backend.NewID(), Retain: true})
		backend.Expect("PUBACK * 0x10")
	}
	edge := startWeir(t, bridgeSection("tcp://"+hub.address, `state_topic = ""`, routeSection("in", "t/#", 1)))
	Eventually(t, "all have come", func() bool { return edge.Metric("weir_retained_messages") == count })
}

func TestBridgeParksAMessageThatTheACLDenies(t *testing.T) {
	t.Parallel()
	for _, qos := range []mqtt.QoS{1, 2} {
		t.Run(fmt.Sprint(qos), func(t *testing.T) {
			t.Parallel()
			h := startLimitedHub(t, "5", "acl_file "+tempFile(t, "acl", "topic read t/#\ntopic write t/a\n"))
			h.publisher.Publish("t/a", "before", qos)
			h.publisher.Publish("t/denied", "", qos)
			h.publisher.Publish("t/a", "after", qos)
			h.expect(`t/a "before" qos=1 id=*`, `t/a "after" qos=1 id=*`)
			h.expectOneConnection()
			h.edge.expectParked("0x87")
		})
	}
}
