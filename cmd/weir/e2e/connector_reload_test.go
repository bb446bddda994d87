package e2e

import (
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/adminapi"
)

func TestReloadAddsChangesAndRemovesConnectors(t *testing.T) {
	t.Parallel()
	hub, first, second := startWeir(t, ""), startWebhook(t), startWebhook(t)
	link, password := startProxy(t, hub.address), tempFile(t, "password", "one\n")
	bridge := func(filter string) string {
		return bridgeSection("tcp://"+link.address, `username = "edge"`, keyLine("password_file", password), routeSection("both", filter, 1))
	}
	w := startWeir(t, bridge("t/#"))
	p := w.connect("p")
	expectConnections := func(n int) {
		t.Helper()
		w.awaitConnectorLines(n, "hub", logUp)
		atHub := hub.watch("t/check")
		defer atHub.Cut()
		p.Publish("t/check", "", 0) // the sinks get it too, so it has no payload
		atHub.Receive(`t/check ""`)
		if got := link.accepted.Load(); got != int64(n) {
			t.Fatalf("the bridge has connected %d times, want %d", got, n)
		}
	}
	p.Publish("t/a", "0", 1)
	expectConnections(1)

	w.reconfigure(sinkSection("hook", first.URL) + bridge("t/#"))
	p.Publish("t/a", "1", 1)
	first.await("1")
	awaitBacklog(w.Server, "hook", 0)
	w.reconfigure(bridge("t/#") + "# only the sink changes\n" + sinkSection("hook", second.URL))
	p.Publish("t/a", "2", 1)
	second.await("2")
	first.await("1")
	w.reconfigure(bridge("t/#"))
	w.awaitConnectorLines(1, "hook", logRemoved)
	expectConnections(1)

	WriteFile(t, password, "two\n")
	w.RunCommand("reload").Expect(0)
	expectConnections(2)

	// After a change of the route, the old filter's messages no longer cross in either direction.
	w.reconfigure(bridge("t/check"))
	expectConnections(3)
	atEdge, atHub := w.watch("t/#"), hub.watch("t/#")
	p.Publish("t/a", "out", 1)
	atEdge.Receive(`t/a "out" qos=1 id=*`)
	p.Publish("t/check", "out", 1)
	atEdge.Receive(`t/check "out" qos=1 id=*`)
	atHub.Receive(`t/check "out" qos=1 id=*`)
	fromHub := hub.connect("p")
	fromHub.Publish("t/a", "in", 1)
	fromHub.Publish("t/check", "in", 1)
	atEdge.Receive(`t/check "in" qos=1 id=*`)
	w.expectParked()
}

func TestReloadWithAWrongSectionChangesNothing(t *testing.T) {
	t.Parallel()
	first, second := startWebhook(t), startWebhook(t)
	w := startWeir(t, sinkSection("hook", first.URL)+sinkSection("idle", "http://"+FreeAddress(t)))
	WriteFile(t, w.configFile, sinkSection("hook", second.URL)+sinkSection("new", second.URL, "topics = []"))
	problem := []string{w.configFile + " line 10", `"topics"`}
	w.RunCommand("reload").Expect(1, problem...)
	Run(t, Command(t, "config", "check", "--config", w.configFile)).Expect(1, problem...)

	w.connect("p").Publish("t/a", "1", 1)
	first.await("1")
	second.await("")
	awaitBacklog(w.Server, "idle", 1)
	var sessions []string
	for _, c := range DecodeJSON[adminapi.ClientPage](w.RunCommand("clients", "--json")).Clients {
		sessions = append(sessions, c.ID)
	}
	if got := strings.Join(sessions, " "); got != "$connector/hook $connector/idle p" {
		t.Errorf("the sessions are %s", got)
	}
}

func TestARemovedConnectorKeepsItsBacklog(t *testing.T) {
	t.Parallel()
	for name, remove := range map[string]func(*weirBroker){
		"reload": func(w *weirBroker) { w.reconfigure("") },
		"restart": func(w *weirBroker) {
			WriteFile(w.t, w.configFile, "")
			w.Stop()
			w.Start()
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			hook := startWebhook(t)
			w := startWeir(t, sinkSection("hook", "http://"+FreeAddress(t)))
			publish := func(payload string) { w.connect("").Publish("t/a", payload, 1) }
			publish("1")
			publish("2")
			remove(w)
			publish("removed")
			w.awaitConnectorLines(1, "hook", logRemoved, `"backlog":2`)
			w.Kill()
			w.Start()
			publish("restarted")
			awaitBacklog(w.Server, "hook", 2)

			w.reconfigure(sinkSection("hook", hook.URL))
			publish("3")
			hook.await("1 2 3")
		})
	}
}
