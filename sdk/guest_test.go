package sdk_test

import (
	"bytes"
	"log/slog"
	"os"
	"os/exec"
	"testing"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
	"github.com/weirmq/weir/wasm"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// run runs a tool as a user would, without the flags of any make that has started the tests.
func run(t *testing.T, dir string, env []string, command ...string) {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), command[0], command[1:]...)
	cmd.Dir = dir
	cmd.Env = append(append(cmd.Environ(), "MAKEFLAGS=", "GOFLAGS="), env...)
	if output, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v: %v\n%s", command, err, output)
	}
}

// guest is one instance of a module, with its host.
type guest struct {
	plugins.Plugin
	host  *plugins.Host
	chain *plugins.Chain
	log   bytes.Buffer // complete once the chain is closed
}

const maxState = 512 << 10

// compiledModules is the folder of the code cache that all tests share, since they load each module
// several times.
var compiledModules string

func TestMain(m *testing.M) {
	var err error
	if compiledModules, err = os.MkdirTemp("", "weir-sdk"); err != nil {
		panic(err)
	}
	defer os.RemoveAll(compiledModules)
	m.Run()
}

func tryLoad(t *testing.T, path string, settings map[string]string) (*guest, error) {
	t.Helper()
	binary, err := os.ReadFile(path)
	must(t, err)
	g := new(guest)
	g.chain = plugins.NewChain(slog.New(slog.NewTextHandler(&g.log, &slog.HandlerOptions{Level: slog.LevelDebug})))
	t.Cleanup(g.chain.Close)
	g.host = g.chain.Host("guest", plugins.HostOptions{Settings: settings, MaxState: maxState})
	if g.Plugin, err = wasm.Load(t.Context(), binary, g.host, wasm.Options{Instances: 1, CacheDir: compiledModules}); err == nil {
		t.Cleanup(func() { must(t, g.Close()) })
	}
	return g, err
}

func load(t *testing.T, path string, settings map[string]string) *guest {
	t.Helper()
	g, err := tryLoad(t, path, settings)
	must(t, err)
	return g
}

func (g *guest) ask(question hook.Call) *plugins.Call {
	c := &plugins.Call{Call: question}
	g.Run([]*plugins.Call{c})
	return c
}

// checkConfinement checks what the tenant examples and the starters have in common.
func checkConfinement(t *testing.T, path, outside string) *guest {
	t.Helper()
	const token = "sésame🔑"
	for _, settings := range []map[string]string{nil, {"token": ""}} {
		login := hook.Call{Kind: hook.Authenticate, Client: &hook.Client{Username: "ann"}, Login: &hook.Login{Password: []byte{}}}
		if c := load(t, path, settings).ask(login); c.Err != nil || c.Verdict.Decision != hook.Denied {
			t.Errorf("with the settings %v: got %+v and %v", settings, c.Verdict, c.Err)
		}
	}
	g := load(t, path, map[string]string{"token": token})
	check := func(question hook.Call, what string, allowed bool, refusal hook.Verdict) {
		t.Helper()
		want := refusal
		if allowed {
			want = hook.Allow()
		}
		if c := g.ask(question); c.Err != nil || c.Verdict != want {
			t.Errorf("%v, %q, %q: got %+v and %v, want %+v", c.Kind, c.Client.Username, what, c.Verdict, c.Err, want)
		}
	}
	for login, allowed := range map[[2]string]bool{
		{"ann", token}: true, {"zoë$", token}: true,
		{"ann", ""}: false, {"ann", token[:3]}: false, {"ann", token + token}: false, {"ann", "S" + token[1:]}: false,
		{"", token}: false, {"$SYS", token}: false, {"a/b", token}: false, {"+", token}: false, {"a#", token}: false,
	} {
		question := hook.Call{Kind: hook.Authenticate, Client: &hook.Client{Username: login[0]}, Login: &hook.Login{Password: []byte(login[1])}}
		check(question, login[1], allowed, hook.Deny("bad user name or password").WithCode(hook.CodeBadCredentials))
	}
	for access, allowed := range map[[2]string]bool{
		{"ann", "ann/a"}: true, {"ann", "ann/"}: true, {"ann", "ann/#"}: true, {"zoë", "zoë/é"}: true,
		{"ann", "ann"}: false, {"ann", "an"}: false, {"ann", "anna/a"}: false, {"ann", "bob/a"}: false, {"ann", "anx/a"}: false,
		{"ann", "#"}: false, {"ann", "+/a"}: false, {"", "/a"}: false,
	} {
		for _, kind := range []hook.Kind{hook.AuthorizePublish, hook.AuthorizeSubscribe, hook.AuthorizeReceive} {
			question := hook.Call{Kind: kind, Client: &hook.Client{Username: access[0]}, Access: hook.Access{Topic: access[1]}}
			check(question, access[1], allowed, hook.Deny(outside))
		}
	}
	return g
}
