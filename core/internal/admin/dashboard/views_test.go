//go:build browser

package dashboard_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

func TestOverview(t *testing.T) {
	b := signedIn(t, "")
	b.see("main", "Version 1.2.3", "No incidents", b.listener)
	c := b.connect("a")
	b.connect("b")
	c.Retain("t", "x", 1)
	c.Publish("secret", "x", 0)
	b.see(".figures div", "Connections2", "Retained1")
	b.see(".legend .key", "Open2")
	b.see("tr", "publish_denied1")

	b.click(".plot", "")
	b.do(chromedp.KeyEvent(kb.ArrowRight))
	b.see(".readout", "Open2")
	b.click("button", "10 min")
	b.seeCount(".readout", 0)
	b.do(chromedp.Reload())
	b.see("[aria-pressed=true]", "10 min")
	b.until(`shown(".line")[0]?.getAttribute("d").includes("L")`)
}

func TestChartsHaveRoundTicksAndGaps(t *testing.T) {
	b := signedIn(t, "plugins")
	got := eval[[]string](b, `Promise.all([import("./js/plot.js"), import("./js/format.js")]).then(([{ linear, logarithmic, curve }, format]) => {
		const series = { read: (sample) => sample.value };
		const counts = [0, 3, 1234567].map((most) => linear([most]).ticks.map(format.compact).join(", "));
		const samples = [[0, 1], [1, 1], [2], [3, 1], [4, 1], [9, 1]].map(([at, value]) => ({ at: at * 1000, value }));
		const path = curve(series, { samples }, { x: (at) => at / 1000, y: (value) => value, bottom: 0 }).lastChild.getAttribute("d");
		return [...counts, logarithmic([0.00015, 0.02]).ticks.map(format.latency).join(", "), path];
	})`)
	want := []string{
		"0, 1, 2", "0, 1, 2, 3", "0, 500K, 1M, 1.5M", "100 µs, 1 ms, 10 ms, 100 ms",
		"M0.0 1.0L1.0 1.0h0.1M3.0 1.0L4.0 1.0h0.1M9.0 1.0h0.1",
	}
	if !slices.Equal(got, want) {
		t.Errorf("got  %q\nwant %q", got, want)
	}
}

func TestFindingClients(t *testing.T) {
	b := signedIn(t, "clients")
	b.see("main", "No clients")
	for i := range 60 {
		b.connect(fmt.Sprintf("sensor-%02d", i))
	}
	b.connect("valve", Persistent, User("anna", "")).Disconnect()
	b.sendConnect("sensor", User("banned", "")).Expect("CONNACK 0x87")

	b.click("button[aria-disabled=false]", "Next")
	b.see("tr", "sensor-59")
	b.do(chromedp.Reload())
	b.see("tr", "valve")
	b.click("button", "Previous")
	b.seeCount("tbody tr", 50)
	b.click("button", "Offline")
	b.seeCount("tbody tr", 1)
	b.click("button", "All")
	b.seeCount("tbody tr", 50)
	b.fill("[type=search]", "ann")
	b.see("tbody tr:only-child", "valve")
	b.fill("[type=search]", "nobody")
	b.see("main", "No client matches")

	b.fill("[type=search]", "sensor")
	b.see("tbody tr:first-child", "sensorgone")
	b.click("td a", "sensor")
	b.see(`[data-key="Last refusal"]`, markup)
	b.seeCount("main button", 0)
	b.run("history.back()")
	b.see("tbody tr:first-child", "sensorgone")
}

func TestRefreshingKeepsFocusAndSelection(t *testing.T) {
	b := signedIn(t, "clients")
	c := b.connect("middle")
	b.see("td a", "middle")
	b.run(`shown("td a").map((a) => (a.focus(), getSelection().selectAllChildren(a)))`)
	b.connect("first")
	c.Subscribe("t", 0)
	b.see("tr:has(:focus) .tally", "1")
	b.seeCount("tbody tr", 2)
	b.until(`document.activeElement.textContent === "middle" && String(getSelection()) === "middle"`)
}

func TestActingOnAClient(t *testing.T) {
	b := signedIn(t, "client?id=pump")
	b.see("main", "This client id is unknown")
	c := b.connect("pump", Persistent, With(mqtt.MaximumPacketSize, 100))
	c.SubscribeWith(mqtt.Subscription{Filter: "cmd/#", QoS: 1, NoLocal: true}, nil)
	other := b.connect("other")
	other.Publish("cmd/big", strings.Repeat("x", 200), 1)
	b.see("tr", "cmd/#1No Local", "message_too_large1")

	b.click("button", "Kick")
	b.see("dialog", "pump")
	b.do(chromedp.KeyEvent(kb.Escape))
	b.seeCount("dialog", 0)
	c.ExpectNothing()
	b.click("button", "Kick")
	b.click("dialog button", "Kick")
	c.ExpectEnd("DISCONNECT 0x98")
	b.see("h1", "offline")
	b.see(`[data-key="Last disconnect"]`, "operator")
	other.Publish("cmd/on", "1", 1)
	b.see(".figures div", "Queued1")

	b.click("button", "Delete session")
	b.click("dialog button", "Delete session")
	b.see("#toast", "The session was deleted")
	b.see("h1", "gone")
	b.click("main a", "Trace")
	b.see(".event", "started")
	b.connect("pump", Persistent)
	b.see(".event", "a new persistent session")
}

func TestBrowsingRetainedMessages(t *testing.T) {
	b := signedIn(t, "retained")
	b.see("main", "No retained messages")
	c := b.connect("c")
	for i := range 120 {
		c.Retain(fmt.Sprintf("many/%03d", i), "x", 0)
	}
	c.Retain("many", "beside the branch", 1)
	c.Retain("/binary", "\xff\x00AB", 1)
	c.Retain("json", `{"id":12345678901234567890,"a, b":[ ],"c":[1.0]}`, 1)
	c.Retain("large", strings.Repeat("x", 100_000), 1)

	b.click("[aria-expanded]", "(empty)")
	b.click(".node", "binary")
	b.do(chromedp.Reload())
	b.see(".payload", "0000  ff 00 41 42 ")
	b.see(".node[aria-current=true]", "binary")
	b.click(".node", "large")
	b.see(".message", "100 kB, of which the first 64 kB")
	b.click(".node", "json")
	b.see(".payload", "{\n  \"id\": 12345678901234567890,\n  \"a, b\": [],\n  \"c\": [\n    1.0\n  ]\n}")
	b.click(".choices button", "Text")
	b.see(".payload", `"a, b":[ ]`)
	b.click(".message button", "Delete")
	b.click("dialog button", "Delete message")
	b.see(".message", "Nothing is retained")

	b.fill("[type=search]", "#/wrong\r")
	b.see(".tree [role=alert]", "Filter")
	b.fill("[type=search]", "+/007\r")
	b.see(".tree li:only-child", "many/007")
	b.fill("[type=search]", "")

	const branch = `.branch[data-key="many/"] `
	b.click(branch+".node", "")
	b.seeCount(branch+"li.entry", 100)
	b.click("button", "Show more")
	b.seeCount(branch+"li.entry", 120)
	b.click(branch+".danger", "")
	b.click("dialog button", "Delete branch")
	b.see("#toast", "Deleted 120 retained messages")
	b.seeCount(branch, 0)
	b.see(".node", "beside the branch")

	c.Retain("$share/g/t", "under the prefix of shared subscriptions", 1)
	b.fill("[type=search]", "$share/#\r")
	b.click(".node", "$share/g/t")
	b.see(".payload", "under the prefix of shared subscriptions")
	b.click(".message button", "Delete")
	b.click("dialog button", "Delete message")
	b.see("#toast", "Deleted 1 retained message.")
}

func TestPublishing(t *testing.T) {
	b := signedIn(t, "retained")
	c := b.connect("c")
	c.Subscribe("#", 2)
	b.fill("[name=topic]", "a/#\r")
	b.see("form [role=alert]", "Topic")

	b.fill("[name=topic]", "a/b")
	b.fill("[name=payload]", "aGk=")
	b.do(chromedp.KeyEvent("\tB\t1\t \t\r")) // Base64, QoS 1, Retain, Publish
	if p := c.Next().Publish; string(p.Topic) != "a/b" || string(p.Payload) != "hi" || p.QoS != 1 {
		t.Errorf("got %+v", p)
	}
	b.see("form [role=status]", "Published to a/b")
	b.see(".payload", "hi")
	b.see(".node[aria-current=true]", "hi")
}

func TestPluginsAndReload(t *testing.T) {
	b := signedIn(t, "plugins")
	c := b.connect("c")
	for _, topic := range []string{"open", "open", "secret", "secret", "broken"} {
		c.Publish(topic, "", 0)
	}
	b.see("h2", markup)
	b.see("tr", "publish521")
	b.see(".counters", "__proto__ 14")

	b.click("button", "Reload")
	b.see(".notice", "Reloaded")
	b.reloaded.Store(&core.ReloadResult{Problems: []string{markup}, NeedRestart: []string{"listen"}})
	b.click("button", "Reload")
	b.see(".notice.bad li", markup)
	b.see(".notice.warn li", "listen")
	b.seeCount(".notice.good", 0)
}

func TestTracing(t *testing.T) {
	b := signedIn(t, "trace")
	open := func(n int32) { Eventually(t, "the traces are as many", func() bool { return b.traces.Load() == n }) }
	b.click("button", "Start")
	b.see(".notice", "Give a client id")
	b.fill("[name=filter]", "#/wrong\r")
	b.see("[role=alert]", "Filter")
	b.fill("[name=filter]", "#\r")
	b.see(".event", "started")
	c := b.connect("c")
	c.Publish("secret", "", 0)
	b.see(".event:has(.badge.bad)", "refused", markup)

	b.click("button", "Clear")
	b.click("button", "Pause")
	c.Publish("during", "", 0)
	b.see(".trace header", "2 events")
	b.seeCount(".events .event", 0)
	b.click("button", "Resume")
	b.see(".event", "during")

	for range 100 {
		c.Send(slices.Repeat([]Appender{c.Message("flood", "x", 0)}, 100)...)
		c.ExpectNothing()
	}
	b.seeCount(".events .event", 500)
	Eventually(t, "the trace has caught up", func() bool {
		c.Publish("last", "", 0)
		return eval[bool](b, `shown(".event:last-child", "last").length > 0`)
	})
	b.seeCount(".events .event", 500)

	b.check(b.broker.Close())
	b.see(".event", "the connection to the broker broke")
	b.start()
	b.see(".event:last-child", "started")
	b.click("button", "Stop")
	open(0)
	b.click("button", "Start")
	open(1)
	b.click("nav a", "Plugins")
	open(0)
}
