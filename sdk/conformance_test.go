//go:build toolchains

package sdk_test

import (
	"bytes"
	"context"
	"fmt"
	"path/filepath"
	"reflect"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Each SDK has a probe plugin in testdata. The probe writes everything that a hook sees to the
// state, under the keys "client" and "seen", and then does what the client id says.
func TestConformance(t *testing.T) {
	eachLanguage(t, func(t *testing.T, language string) {
		work := t.TempDir()
		probe := filepath.Join(work, "probe.wasm")
		run(t, ".", []string{"CARGO_TARGET_DIR=" + work}, map[string][]string{
			"rust": {"sh", "rust/build.sh", "testdata/rust", probe},
			"c":    {"sh", "c/build.sh", probe, "-Werror", "testdata/c/probe.c"},
			"assemblyscript": { // make plugins installs the compiler
				"../bin/.tools/node_modules/.bin/asc", "testdata/assemblyscript/probe.ts", "--config", "assemblyscript/asconfig.json", "--outFile", probe,
			},
		}[language]...)
		for name, check := range map[string]func(*testing.T, string){
			"declarations": checkDeclarations, "fields": checkFields, "verdicts": checkVerdicts, "host": checkHost, "memory": checkMemory,
		} {
			t.Run(name, func(t *testing.T) { check(t, probe) })
		}
	})
}

func (g *guest) state(key string) string {
	value, _ := g.host.Get(key)
	return string(value)
}

func same[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}

// command returns a minimal call whose client id tells a probe what to do.
func command(kind hook.Kind, id string) hook.Call {
	return hook.Call{Kind: kind, Client: &hook.Client{ID: id}, Login: &hook.Login{}, Event: &hook.Event{}}
}

func checkDeclarations(t *testing.T, probe string) {
	want := plugins.Manifest{Hooks: hook.EventDropped<<1 - 1, Filters: []string{"a/#", "#/é"}, Methods: []string{"SCRAM"}}
	same(t, "manifest", load(t, probe, nil).Manifest(), want)
	want.Hooks = hook.Authenticate | hook.Transform | hook.EventDropped
	same(t, "narrowed manifest", load(t, probe, map[string]string{"narrow": ""}).Manifest(), want)
	if _, err := tryLoad(t, probe, map[string]string{"refuse": "déjà vu"}); err == nil || !strings.Contains(err.Error(), "déjà vu") {
		t.Errorf("a refused load gave %v", err)
	}
}

func checkFields(t *testing.T, probe string) {
	g := load(t, probe, nil)
	want := fieldCases()
	for i, c := range fieldCases() {
		what := fmt.Sprintf("case %d, %v", i, c.call.Kind)
		got := g.ask(c.call)
		must(t, got.Err)
		same(t, what, g.state("seen"), c.seen)
		same(t, what, g.state("client"), clientsSeen[c.call.Client.ID])
		if c.change != nil {
			c.change(&want[i].call)
		}
		same(t, what+", client afterwards", got.Client, want[i].call.Client)
		same(t, what+", login afterwards", got.Login, want[i].call.Login)
		same(t, what+", access afterwards", got.Access, want[i].call.Access)
		same(t, what+", message afterwards", got.Message, want[i].call.Message)
	}
}

func checkVerdicts(t *testing.T, probe string) {
	g := load(t, probe, nil)
	same(t, "challenge", g.ask(command(hook.Authenticate, "challenge")).Verdict, hook.Challenge())
	same(t, "drop", g.ask(command(hook.Transform, "drop")).Verdict, hook.Drop())
	for kind := hook.Authenticate; kind <= hook.EventConnected; kind <<= 1 {
		same(t, kind.String()+", fail", fmt.Sprint(g.ask(command(kind, "fail")).Err), "it failed")
		if kind == hook.EventConnected {
			break
		}
		for id, want := range map[string]hook.Verdict{
			"pass": hook.Pass(), "allow": hook.Allow(), "deny": hook.Deny("trop tôt").WithCode(hook.CodeQuotaExceeded).WithNote("a note"),
		} {
			c := g.ask(command(kind, id))
			must(t, c.Err)
			same(t, kind.String()+", "+id, c.Verdict, want)
		}
	}
	if g.ask(command(hook.AuthorizePublish, "crash")).Err == nil {
		t.Error("a crash is no error")
	}
	must(t, g.ask(command(hook.AuthorizePublish, "pass")).Err)
	g.chain.Close()
	if !regexp.MustCompile(`it crashed.*\.(rs|c|ts):|\.rs:.*it crashed`).Match(g.log.Bytes()) {
		t.Errorf("the log does not tell what crashed, and where:\n%s", &g.log)
	}
}

// outbox is a fake broker that forwards the plugins' messages to a channel.
type outbox chan hook.Message

func (outbox) Vet(*hook.Message) error { return nil }

func (o outbox) Publish(_ context.Context, m *hook.Message) error {
	o <- *m
	return nil
}

func checkHost(t *testing.T, probe string) {
	original := "\x00\xff" + strings.Repeat("long", 10_000)
	for kind, published := range map[hook.Kind]string{hook.AuthorizePublish: "0 -3", hook.AuthorizeReceive: "-4 -4"} {
		g := load(t, probe, map[string]string{"greeting": "héllo", "empty": ""})
		must(t, g.host.Set("original", []byte(original), 0))
		must(t, g.host.Set("empty", nil, 0))
		must(t, g.host.Set("sum", []byte("7"), 0))
		out := make(outbox, 2)
		detach, err := g.chain.Attach(out)
		must(t, err)
		defer detach()

		before := time.Now().UnixMilli()
		must(t, g.ask(command(kind, "host")).Err)
		if now, _ := strconv.ParseInt(g.state("now"), 10, 64); now < before || now > time.Now().UnixMilli() {
			t.Errorf("its time is %d, and the call began at %d", now, before)
		}
		same(t, "results", g.state("seen"), "setting=héllo 0 -1 state=0 -1 sum=-4999999993 -3 count=0 -3 full=-2 publish="+published)
		same(t, "whether the copy is true", g.state("copy") == original, true)
		same(t, "counters", g.host.Counters(), map[string]uint64{"calls": 3})
		if noise := []byte(g.state("random")); len(noise) != 16 || bytes.Count(noise, []byte{0}) > 8 {
			t.Errorf("its random bytes are %x", noise)
		}
		if kind.MayPublish() && !t.Failed() {
			same(t, "published", <-out, hook.Message{Topic: "out/é", Payload: []byte{0, 255}, QoS: 1, Retain: true})
		}
		g.chain.Close()
		for _, level := range []string{"DEBUG", "INFO", "WARN", "ERROR"} {
			if !regexp.MustCompile("level=" + level + ".*línea " + strings.ToLower(level[:1])).Match(g.log.Bytes()) {
				t.Errorf("the log lacks a line at %s:\n%s", level, &g.log)
			}
		}
	}
}

// checkMemory detects a leak of a few bytes for each call, and a frame whose memory the guest's
// garbage collector has reused.
func checkMemory(t *testing.T, probe string) {
	g := load(t, probe, nil)
	churn := func(rounds int) (pages string) {
		for range rounds {
			for _, c := range fieldCases() {
				if err := g.ask(c.call).Err; err != nil || g.state("seen") != c.seen {
					t.Fatalf("it saw %q, and failed with %v", g.state("seen"), err)
				}
			}
		}
		return g.state("pages")
	}
	settled := churn(200)
	same(t, "pages of memory", churn(3000), settled)
}
