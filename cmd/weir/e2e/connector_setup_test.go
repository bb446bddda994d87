package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// endpoint is the address of a broker, which may be Weir or Mosquitto. The address stays the same across a restart.
type endpoint struct {
	t       testing.TB
	address string
}

// connect connects a client that is to have no session yet.
func (e endpoint) connect(id string, options ...Option) *Client {
	e.t.Helper()
	conn, err := net.Dial("tcp", e.address)
	Must(e.t, err)
	connect := NewConnect(id, options...)
	c := Wrap(e.t, conn, connect.Version)
	c.Send(Raw(connect.Append(nil)))
	c.Expect("CONNACK 0x00")
	return c
}

// watch connects a client that gets the new messages that match a filter, with the QoS and the retain flag that they were
// published with.
func (e endpoint) watch(filter string) *Client {
	e.t.Helper()
	c := e.connect("")
	c.SubscribeWith(mqtt.Subscription{Filter: filter, QoS: 2, RetainAsPublished: true, RetainHandling: mqtt.SendNoRetained}, nil)
	return c
}

// endTopic is for a message that marks the end of the retained messages. No bridge passes it on, since "#" does not match it.
const endTopic = "$end"

// retained returns the retained messages that match a filter, in the form "a=1 b=2".
func (e endpoint) retained(filter string) string {
	e.t.Helper()
	c := e.connect("")
	defer c.Cut()
	c.Send(&mqtt.Subscribe{ID: 1, Subscriptions: []mqtt.Subscription{{Filter: filter}, {Filter: endTopic}}}, c.Message(endTopic, "", 0))
	var found []string
	for p := c.Next(); string(p.Publish.Topic) != endTopic; p = c.Next() {
		if p.Publish.Retain {
			found = append(found, fmt.Sprintf("%s=%s", p.Publish.Topic, p.Publish.Payload))
		}
	}
	slices.Sort(found)
	return strings.Join(found, " ")
}

func (e endpoint) awaitRetained(filter, want string) {
	e.t.Helper()
	awaitText(e.t, "the retained messages of "+filter, want, func() string { return e.retained(filter) })
}

// awaitText waits until get returns want.
func awaitText(t testing.TB, what, want string, get func() string) {
	t.Helper()
	var got string
	if !Within(func() bool { got = get(); return got == want }) {
		t.Fatalf("%s:\nwant %s\n got %s", what, want, got)
	}
}

// weirBroker is a Weir that has a config file and a fixed address.
type weirBroker struct {
	*Server
	endpoint
	configFile string
}

// startWeir starts a broker whose config file has the given sections. A listener in args becomes Addrs[2].
func startWeir(t testing.TB, config string, args ...string) *weirBroker {
	t.Helper()
	w := configure(t, NewServer(t), config)
	w.Args = append(w.Args, args...)
	w.Start()
	return w
}

// configure gives a config file and a fixed address to a broker that is not started yet.
func configure(t testing.TB, s *Server, config string) *weirBroker {
	w := &weirBroker{s, endpoint{t, FreeAddress(t)}, tempFile(t, "weir.toml", config)}
	s.Args, s.KeepStartLog = append(s.Args, "--config", w.configFile, "--listen", w.address), true
	return w
}

// tempFile writes a file in a new folder, and returns its path.
func tempFile(t testing.TB, name, text string) string {
	t.Helper()
	return WriteFile(t, filepath.Join(t.TempDir(), name), text)
}

// reconfigure replaces the config file, and expects weir reload to succeed.
func (w *weirBroker) reconfigure(config string) {
	w.t.Helper()
	WriteFile(w.t, w.configFile, config)
	w.RunCommand("reload").Expect(0, "reloaded\n")
}

func (w *weirBroker) process() *os.Process { return w.Cmd.Process }

// connectorLines counts the log lines about a connector that have the message, and also all the other parts.
func (w *weirBroker) connectorLines(name, message string, parts ...string) int {
	return w.CountLog(append(parts, `"connector":"`+name+`"`, `"msg":"`+message)...)
}

// awaitConnectorLines waits until connectorLines is at least n.
func (w *weirBroker) awaitConnectorLines(n int, name, message string, parts ...string) {
	w.t.Helper()
	what := fmt.Sprintf("the log says %d times of %s: %s %s", n, name, message, parts)
	Eventually(w.t, what, func() bool { return w.connectorLines(name, message, parts...) >= n })
}

// The messages that a connector logs.
const logUp, logDown, logParked, logRemoved = "connector is up", "connector is down", "message parked", "connector is not in the configuration"

// expectParked waits until the log has one parked message for each of the texts, and checks that it has no others.
func (w *weirBroker) expectParked(texts ...string) {
	w.t.Helper()
	for _, text := range texts {
		w.AwaitLog(logParked, text)
	}
	if n := w.CountLog(logParked); n != len(texts) {
		w.t.Errorf("%d messages were parked, want %d", n, len(texts))
	}
}

// sessionOf returns what a broker knows about a client id.
func sessionOf(s *Server, id string) (session adminapi.ClientDetail, err error) {
	client := &http.Client{Transport: new(http.Transport), Timeout: Patience}
	defer client.CloseIdleConnections()
	text, err := s.Request(client, "GET", "/api/v1/client?id="+url.QueryEscape(id), "")
	if err == nil {
		err = json.Unmarshal([]byte(text), &session)
	}
	return session, err
}

// backlogOf returns how many of its messages a connector has yet to deliver, or -1 if the broker cannot say.
func backlogOf(s *Server, name string) int64 {
	session, err := sessionOf(s, "$connector/"+name)
	if err != nil {
		return -1
	}
	return session.Queued + session.Inflight
}

// awaitBacklog waits until a connector has n messages to deliver. It gives up only if their number stops changing.
func awaitBacklog(s *Server, name string, n int64) {
	s.T.Helper()
	for last := backlogOf(s, name); last != n; {
		before := last
		if !Within(func() bool { last = backlogOf(s, name); return last != before }) {
			s.T.Fatalf("the backlog of %s stays at %d messages, want %d", name, last, n)
		}
	}
}

// bridgeSection returns a bridge named "hub". Each line is a key of the bridge, or a result of routeSection.
func bridgeSection(url string, lines ...string) string {
	return fmt.Sprintf("[[bridge]]\nname = \"hub\"\nurl = %q\n%s\n", url, strings.Join(lines, "\n"))
}

func routeSection(direction, filter string, qos mqtt.QoS, lines ...string) string {
	return fmt.Sprintf("[[bridge.route]]\ndirection = %q\nfilter = %q\nqos = %d\n%s", direction, filter, qos, strings.Join(lines, "\n"))
}

// sinkSection returns a sink for the topics below t/.
func sinkSection(name, url string, lines ...string) string {
	return fmt.Sprintf("[[sink]]\nname = %q\nurl = %q\nfilters = [\"t/#\"]\n%s\n", name, url, strings.Join(lines, "\n"))
}

// keyLine returns the line that sets a key to a string.
func keyLine(key, value string) string { return fmt.Sprintf("%s = %q", key, value) }
