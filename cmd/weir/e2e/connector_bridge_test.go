package e2e

import (
	"fmt"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/internal/testcert"
)

func TestBridgeToWeir(t *testing.T) {
	t.Parallel()
	testBridgeTo(t, func(t *testing.T) endpoint { return startWeir(t, "").endpoint })
}

// edgeState is the state topic of a bridge whose client id is "edge".
const edgeState = "$SYS/broker/connection/edge/state"

// bridgedPair is a Weir edge that has a bridge to a hub. The topics below local/ at the edge are those below site/ at the hub.
type bridgedPair struct {
	edge *weirBroker
	hub  endpoint
	link *linkProxy
	// protocol is the bridge's version of MQTT.
	protocol string
}

// testBridgeTo has the tests that hold for every kind of hub.
func testBridgeTo(t *testing.T, startHub func(*testing.T) endpoint) {
	for _, protocol := range []string{"5", "3.1.1"} {
		for name, test := range map[string]func(*bridgedPair){
			"messages": (*bridgedPair).testMessages, "retained": (*bridgedPair).testRetained, "state": (*bridgedPair).testState,
		} {
			t.Run(protocol+"/"+name, func(t *testing.T) {
				t.Parallel()
				hub := startHub(t)
				b := &bridgedPair{startWeir(t, ""), hub, startProxy(t, hub.address), protocol}
				test(b)
				b.edge.expectParked()
			})
		}
	}
}

func (b *bridgedPair) addBridge(lines ...string) {
	b.edge.t.Helper()
	route := routeSection("both", "#", 2, `local_prefix = "local/"`, `remote_prefix = "site/"`)
	lines = append(lines, `client_id = "edge"`, keyLine("protocol", b.protocol), route)
	before := b.edge.connectorLines("hub", logUp)
	b.edge.reconfigure(bridgeSection("tcp://"+b.link.address, lines...))
	b.edge.awaitConnectorLines(before+1, "hub", logUp, `"mqtt":"`+b.protocol+`"`)
}

// testMessages sends messages in turn from each side. An echo would arrive before the next message from the other side.
func (b *bridgedPair) testMessages() {
	b.addBridge()
	atEdge, atHub, fromEdge, fromHub := b.edge.watch("#"), b.hub.watch("#"), b.edge.connect("p"), b.hub.connect("p")
	fromEdge.Publish("unrouted", "", 0)
	atEdge.Receive(`unrouted ""`)
	fromHub.Publish("unrouted", "", 0)
	atHub.Receive(`unrouted ""`)

	properties := mqtt.Properties{}.AddString(mqtt.ContentType, "text/plain").AddString(mqtt.ResponseTopic, "reply").AddUser("unit", "C")
	const described = " type=text/plain response=reply user:unit=C"
	crossed := map[string]string{"5": described}[b.protocol]
	for _, qos := range []mqtt.QoS{2, 1, 0, 1} {
		flags := ""
		if qos > 0 {
			flags = fmt.Sprintf(" qos=%d id=*", qos)
		}
		fromEdge.Publish("local/a", "out", qos, properties)
		atEdge.Receive(`local/a "out"` + flags + described)
		atHub.Receive(`site/a "out"` + flags + crossed)
		fromHub.Publish("site/b", "in", qos, properties)
		atHub.Receive(`site/b "in"` + flags + described)
		atEdge.Receive(`local/b "in"` + flags + crossed)
	}
}

func (b *bridgedPair) testRetained() {
	// In MQTT 5, Mosquitto's PUBACK has a reason code if there is no subscriber.
	atEdge, atHub := b.edge.connect("p"), b.hub.connect("p", Version(mqtt.V311))
	expect := func(pattern string) {
		b.edge.t.Helper()
		b.edge.awaitRetained("#", fmt.Sprintf(pattern, "local"))
		b.hub.awaitRetained("#", fmt.Sprintf(pattern, "site"))
	}
	for _, name := range []string{"1", "2"} {
		atEdge.Retain("local/e"+name, "old", 1)
		atHub.Retain("site/h"+name, "old", 1)
	}
	atEdge.Retain("local/e3", "old", 0)
	atHub.Retain("site/h3", "old", 0)
	b.addBridge()
	expect("%[1]s/e1=old %[1]s/e2=old %[1]s/e3=old %[1]s/h1=old %[1]s/h2=old %[1]s/h3=old")

	// Each side changes a message that has come from the other side, and deletes one.
	atEdge.Retain("local/h1", "new", 1)
	atEdge.Retain("local/h3", "", 0)
	atHub.Retain("site/e1", "new", 1)
	atHub.Retain("site/e3", "", 0)
	expect("%[1]s/e1=new %[1]s/e2=old %[1]s/h1=new %[1]s/h2=old")

	awaitBacklog(b.edge.Server, "hub", 0)
	b.link.cut()
	b.hub.awaitRetained(edgeState, edgeState+"=0")
	atEdge.Retain("local/e1", "outage", 0)
	atEdge.Retain("local/e2", "", 0)
	atEdge.Retain("local/e4", "outage", 1)
	atHub.Retain("site/h1", "outage", 1)
	atHub.Retain("site/h2", "", 1)
	b.edge.Kill()
	b.link.restore()
	b.edge.Start()
	expect("%[1]s/e1=outage %[1]s/e4=outage %[1]s/h1=outage")

	// The hub's old values must not come back late either. They would arrive before this message.
	awaitBacklog(b.edge.Server, "hub", 0)
	atHub.Retain("site/h3", "last", 1)
	expect("%[1]s/e1=outage %[1]s/e4=outage %[1]s/h1=outage %[1]s/h3=last")
}

func (b *bridgedPair) testState() {
	expect := func(topic, state string) {
		b.edge.t.Helper()
		b.hub.awaitRetained(topic, topic+"="+state)
		b.edge.awaitRetained(topic, topic+"="+state)
	}
	b.addBridge()
	expect(edgeState, "1")
	b.link.cut()
	expect(edgeState, "0")
	b.link.restore()
	expect(edgeState, "1")
	for _, end := range []func(){b.edge.Kill, b.edge.Stop} {
		end()
		b.hub.awaitRetained(edgeState, edgeState+"=0")
		b.edge.Start()
		expect(edgeState, "1")
	}
	b.addBridge(`state_topic = "links/edge"`)
	expect("links/edge", "1")
	expect(edgeState, "0")
	b.edge.reconfigure("")
	expect("links/edge", "0")
}

// expectBothWays checks that a message crosses a bridge of t/# in each direction.
func expectBothWays(edge, hub endpoint) {
	edge.t.Helper()
	atEdge, atHub := edge.watch("t/in"), hub.watch("t/out")
	atEdge.Publish("t/out", "1", 1)
	atHub.Receive(`t/out "1" qos=1 id=*`)
	atHub.Publish("t/in", "2", 1)
	atEdge.Receive(`t/in "2" qos=1 id=*`)
	atEdge.Cut()
	atHub.Cut()
}

// testClientCertificate checks a bridge to a hub that wants a client certificate from ca. hubURL is the hub's TLS listener.
func testClientCertificate(ca *testcert.CA, hub endpoint, hubURL string) {
	section := func(lines ...string) string {
		return bridgeSection(hubURL, append(lines, `tls_server_name = "localhost"`, routeSection("both", "t/#", 1))...)
	}
	cert, trust := ca.Client("edge"), keyLine("tls_ca", ca.File())
	edge := startWeir(hub.t, section())
	edge.awaitConnectorLines(1, "hub", logDown, "unknown authority")
	edge.reconfigure(section(trust))
	edge.awaitConnectorLines(2, "hub", logDown)
	if edge.connectorLines("hub", logUp) > 0 {
		hub.t.Error("the bridge is up without a certificate")
	}
	edge.reconfigure(section(trust, keyLine("tls_cert", cert.File()), keyLine("tls_key", cert.KeyFile())))
	edge.awaitConnectorLines(1, "hub", logUp)
	expectBothWays(edge.endpoint, hub)
}

func TestBridgeWithAClientCertificate(t *testing.T) {
	t.Parallel()
	for scheme, path := range map[string]string{"tls": "", "wss": "/mqtt"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			ca := testcert.NewCA(t, "root")
			hub := startWeir(t, "", withServerCert(ca, "--listen", scheme+"://127.0.0.1:0?tls_client_ca="+ca.File())...)
			testClientCertificate(ca, hub.endpoint, scheme+"://"+hub.Addrs[2]+path)
		})
	}
}

func TestBridgeFailsOverBetweenAddresses(t *testing.T) {
	t.Parallel()
	first, second := startWeir(t, ""), startWeir(t, "")
	urls := fmt.Sprintf(`url = ["tcp://%s", "tcp://%s"]`, first.address, second.address)
	edge := startWeir(t, "[[bridge]]\nname = \"hub\"\n"+urls+"\n"+routeSection("both", "t/#", 2))
	edge.awaitConnectorLines(1, "hub", logUp, first.address)
	expectBothWays(edge.endpoint, first.endpoint)
	p := edge.connect("p")
	p.Retain("t/retained", "1", 1)
	awaitBacklog(edge.Server, "hub", 0)

	atSecond := second.watch("t/meanwhile")
	first.Kill()
	p.Publish("t/meanwhile", "", 2)
	atSecond.Receive(`t/meanwhile "" qos=2 id=*`)
	second.awaitRetained("#", "t/retained=1")
	expectBothWays(edge.endpoint, second.endpoint)
	awaitBacklog(edge.Server, "hub", 0)

	first.Start()
	second.Kill()
	edge.awaitConnectorLines(2, "hub", logUp, first.address)
	expectBothWays(edge.endpoint, first.endpoint)
	edge.expectParked()
}

func TestBridgeWithAWrongPasswordParksNothingAndRecovers(t *testing.T) {
	t.Parallel()
	users, password := tempFile(t, "users", ""), tempFile(t, "password", "wrong\n")
	addUser(t, users, "edge")
	hub := startWeir(t, "", "--password-file", users)
	atHub := hub.connect("watcher", User("edge", "pw-edge"))
	atHub.Subscribe("t/#", 1)
	edge := startWeir(t, bridgeSection("tcp://"+hub.address, `username = "edge"`, keyLine("password_file", password), routeSection("out", "t/#", 1)))
	edge.connect("p").Publish("t/a", "kept", 1)
	edge.awaitConnectorLines(1, "hub", logDown, "0x86")

	WriteFile(t, password, "pw-edge\n")
	edge.RunCommand("reload").Expect(0)
	atHub.Receive(`t/a "kept" qos=1 id=*`)
	edge.expectParked()
}
