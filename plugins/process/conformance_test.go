package process_test

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/internal/testsize"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/plugins/process"
	"github.com/weirmq/weir/plugins/process/internal/probe"
	"github.com/weirmq/weir/sdk/go/hook"
	"github.com/weirmq/weir/wasm"
)

// TestConformance runs the same Go plugin natively, as Wasm and as a process, and expects the same result.
func TestConformance(t *testing.T) {
	t.Parallel()
	testsize.FullOnly(t)
	// The test cache does not track the files that "go build" reads, unless the test reads them too.
	for _, dir := range []string{"../../sdk/go/guest", "internal/probe/main"} {
		if _, err := os.ReadDir(dir); err != nil {
			t.Fatal(err)
		}
	}
	want := transcript(t, func(host *plugins.Host) (plugins.Plugin, error) {
		hooks, err := probe.Setup(host)
		return plugins.Native(hooks, plugins.NativeOptions{Timeout: testTimeout}), err
	})
	for _, sign := range []string{"Username:renamed", "publish: this hook may not publish", "set: invalid, there is no room", "the topic is not UTF-8", "level 4"} {
		if !strings.Contains(strings.Join(want, "\n"), sign) {
			t.Errorf("the transcript lacks %q", sign)
		}
	}
	for name, load := range map[string]func(*testing.T, *plugins.Host) (plugins.Plugin, error){
		"wasm": func(t *testing.T, host *plugins.Host) (plugins.Plugin, error) {
			binary, _ := os.ReadFile(build(t, "./internal/probe/main", true))
			return wasm.Load(t.Context(), binary, host, wasm.Options{Timeout: testTimeout})
		},
		"process": func(t *testing.T, host *plugins.Host) (plugins.Plugin, error) {
			return process.Start(t.Context(), build(t, "./internal/probe/main", false), host, process.Options{Timeout: testTimeout, StartTimeout: testTimeout})
		},
	} {
		t.Run(name, func(t *testing.T) {
			got := transcript(t, func(host *plugins.Host) (plugins.Plugin, error) { return load(t, host) })
			if len(got) != len(want) {
				t.Errorf("got %d lines; want %d", len(got), len(want))
			}
			for i := range min(len(got), len(want)) {
				if got[i] != want[i] {
					t.Errorf("line %d:\n got %.900q\nwant %.900q", i, got[i], want[i])
				}
			}
		})
	}
}

// transcript returns the plugin's answers, what it saw, and what it did through its host.
func transcript(t *testing.T, load func(*plugins.Host) (plugins.Plugin, error)) []string {
	r := newRig(t, map[string]string{"short": "a=\xff", "empty": "", "long": strings.Repeat("v", 3000)})
	r.link(load(r.host))
	lines := []string{fmt.Sprintf("%+v", r.plugin.Manifest())}
	for _, calls := range [][]*plugins.Call{logins(), accesses(hook.AuthorizePublish), accesses(hook.AuthorizeSubscribe), accesses(hook.AuthorizeReceive), transforms()} {
		r.submit(calls...)
		lines = append(lines, outcomes(calls)...)
	}
	// These calls bypass the chain, which would clear Granted and discard the answers to events.
	direct := append(events(), &plugins.Call{Call: hook.Call{Kind: hook.AuthorizeReceive, Client: someone("c"), Access: hook.Access{Topic: "t", Granted: true}}})
	r.plugin.Run(direct)
	lines = append(lines, outcomes(direct)...)

	journal, _ := r.host.Get("journal")
	lines = append(append(lines, strings.Split(string(journal), "\n")...), fmt.Sprint(r.host.Counters()))
	r.detach()
	r.chain.Close()
	lines = append(lines, fmt.Sprintf("%+v", r.published))
	logged := regexp.MustCompile(`level=.*"plugin says".*`).FindAllString(r.logged(), -1)
	return append(lines, logged[:min(len(logged), 5)]...) // later lines depend on the log's rate limit
}

func outcomes(calls []*plugins.Call) (lines []string) {
	for _, c := range calls {
		line := fmt.Sprintf("%v %s %s: ", c.Kind, c.Client.ID, c.Access.Topic)
		switch {
		case c.Err != nil && (c.Client.ID == "mute" || strings.Contains(c.Err.Error(), "decision")):
			line += "failed" // the error's text differs between the builds
		case c.Err != nil:
			line += "failed: " + c.Err.Error()
		case c.Kind == hook.Authenticate:
			line += fmt.Sprintf("%+v %+v %s", c.Verdict, *c.Client, probe.Login(*c.Login))
		default:
			line += fmt.Sprintf("%+v %+v %+v %+v changed=%t", c.Verdict, *c.Client, c.Access, c.Message, c.Changed)
		}
		lines = append(lines, line)
	}
	return lines
}

var verdicts = []string{"pass", "allow", "deny", "drop", "challenge", "nonsense", "error", "panic"}

func someone(id string) *hook.Client {
	return &hook.Client{
		ID: id, Username: "üser", Address: "[::1]:5", Listener: "tls://:8883", Certificate: "CN=" + strings.Repeat("c", 1500), Version: 5,
		Attributes: hook.Pairs{{Name: "a", Value: "1"}, {Name: "a"}},
	}
}

func logins() (calls []*plugins.Call) {
	add := func(client *hook.Client, l hook.Login) {
		calls = append(calls, &plugins.Call{Call: hook.Call{Kind: hook.Authenticate, Client: client, Login: &l}})
	}
	for _, id := range slices.Concat(verdicts, []string{"change", "clear", "epoch", "garble"}) {
		add(someone(id), hook.Login{
			Password: []byte{0, 0xff}, CleanStart: true, KeepAlive: 65535, SessionExpiry: 1<<32 - 1,
			UserProperties: hook.Pairs{{Name: "k", Value: "v"}}, Expires: time.UnixMilli(4000000000001),
		})
	}
	add(someone("rounds"), hook.Login{Method: "ROUNDS", Data: []byte("one")})
	add(someone("rounds"), hook.Login{Method: "ROUNDS", Data: []byte("two"), State: []byte("one"), Reauthentication: true})
	add(&hook.Client{Version: 3}, hook.Login{})
	add(&hook.Client{Version: 4}, hook.Login{Password: []byte{}})
	add(&hook.Client{ID: "mute"}, hook.Login{})
	return calls
}

func accesses(kind hook.Kind) (calls []*plugins.Call) {
	client := someone("c")
	for i, topic := range slices.Concat([]string{"scribble", "lower", "raise", "host"}, verdicts) {
		a := hook.Access{Topic: topic}
		switch kind {
		case hook.AuthorizePublish:
			a.QoS, a.Retain, a.Will, a.Size = 1, i%2 == 0, i%3 == 0, i<<20
		case hook.AuthorizeSubscribe:
			a.QoS, a.Group = 1, strings.Repeat("g", i%2)
		}
		calls = append(calls, &plugins.Call{Call: hook.Call{Kind: kind, Client: client, Access: a}})
	}
	return calls
}

func transforms() (calls []*plugins.Call) {
	for _, topic := range slices.Concat(verdicts, []string{"change", "clear", "payload", "correlation", "pair", "garble", "garble-pair", "qos"}) {
		c := command(topic, []byte{0, 0xff})
		c.Client, c.Message.QoS, c.Message.Retain = someone("c"), 2, true
		c.Message.Properties = hook.Properties{
			ContentType: "text/plain", ResponseTopic: "reply", CorrelationData: []byte{1}, User: hook.Pairs{{Name: "k", Value: "v"}, {}},
			Expiry: 1<<32 - 1, Expires: true, UTF8: true,
		}
		calls = append(calls, c)
	}
	expiring := command("pass", nil)
	expiring.Message.Properties.Expires = true
	return append(calls, command("change", nil), command("pass", make([]byte, 10000)), expiring)
}

func events() (calls []*plugins.Call) {
	add := func(kind hook.Kind, client *hook.Client, e hook.Event) {
		e.Time = time.UnixMilli(1800000000123)
		calls = append(calls, &plugins.Call{Call: hook.Call{Kind: kind, Client: client, Event: &e}})
	}
	add(hook.EventConnected, someone("c"), hook.Event{Resumed: true})
	add(hook.EventSubscribed, someone("error"), hook.Event{Topic: "a/#", QoS: 2})
	add(hook.EventUnsubscribed, someone("panic"), hook.Event{Topic: "a/#"})
	add(hook.EventDropped, &hook.Client{}, hook.Event{Topic: "a/b", QoS: 1, Cause: "queue_full", Group: "$share/g/a/#"})
	add(hook.EventDisconnected, someone("c"), hook.Event{Cause: "it left"})
	return calls
}
