package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	. "github.com/weirmq/weir/internal/mqtttest"
)

// pluginBuilds has a func() error for each plugin's name, which builds the plugin at its first call.
var pluginBuilds sync.Map

// goPlugin builds a Go plugin beside the binary, once. A name that ends in .wasm is WebAssembly.
func goPlugin(t *testing.T, source, name string) string {
	t.Helper()
	path := filepath.Join(filepath.Dir(binary), name)
	stored, _ := pluginBuilds.LoadOrStore(name, sync.OnceValue(func() error { return buildPlugin(source, path) }))
	build, _ := stored.(func() error)
	must(t, build())
	return path
}

func buildPlugin(source, path string) error {
	args, env := []string{"build", stripped, "-o", path}, append(os.Environ(), "CGO_ENABLED=0")
	if strings.HasSuffix(path, ".wasm") {
		args, env = append(args, "-buildmode=c-shared"), append(env, "GOOS=wasip1", "GOARCH=wasm")
	}
	cmd := exec.Command("go", append(args, source)...)
	cmd.Env = env
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("build %s: %w\n%s", source, err, output)
	}
	return nil
}

const goTenant = "../../sdk/examples/tenant/go"

func TestAnUnrulyGuestHurtsOnlyItsOwnMessage(t *testing.T) {
	t.Parallel()
	s := serve(t, "--plugin", goPlugin(t, "./testdata/unruly", "unruly.wasm"))
	c, other := s.connect("c"), s.connect("other")
	other.Subscribe("#", 0)
	for _, topic := range []string{"loop", "recursion", "sleep", "memory", "pointer", "panic", "exit"} {
		c.Send(c.Message(topic, "", 1), c.Message("fine", topic, 1))
		c.Expect("PUBACK * 0x87", "PUBACK *")
		other.Receive(fmt.Sprintf("fine %q", topic))
		s.logged(`"incident":"plugin_failed"`, `"plugin":"unruly"`, `"topic":"`+topic)
	}
}

func TestAProcessThatDiesOrIsLate(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T) {
		s := serve(t, "--plugin", goPlugin(t, "./testdata/unruly", "unruly")+",weir.timeout=3s")
		c, other := s.connect("c"), s.connect("other")
		c.Send(c.Message("sleep", "", 1))
		other.Publish("fine", "", 1)
		c.Expect("PUBACK * 0x83")
		c.Send(c.Message("exit", "", 1))
		c.Expect("PUBACK * 0x83")
		Eventually(t, "the plugin is back", func() bool {
			c.Send(c.Message("fine", "", 1))
			return Matches("PUBACK *", c.Next().Text)
		})
	})
}

func TestBadPluginSettingsStopTheStart(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	text, tenant := write(t, filepath.Join(dir, "text.wasm"), "hello"), goPlugin(t, goTenant, "tenant-process")
	for want, args := range map[string][]string{
		"missing.wasm: no such file":    {"--plugin", "missing.wasm"},
		"is not a file":                 {"--plugin", dir},
		"text.wasm":                     {"--plugin", text},
		"setting 2 is not key=value":    {"--plugin", text + ",token=se,cret"},
		`"a" is set twice`:              {"--plugin", text + ",a=1,a=2"},
		"the broker's keys are":         {"--plugin", text + ",weir.colour=blue"},
		`weir.on_error: "x" is not one`: {"--plugin", text + ",weir.on_error=x"},
		"cannot limit a process":        {"--plugin", tenant + ",weir.memory=1MiB"},
		"--plugin: write PATH":          {"--plugin", ""},
		"only if configured":            {"--plugin", "builtin:acl-file"},
		"--password-file: it is empty":  {"--password-file", ""},
		"--acl-file":                    {"--acl-file", "missing"},
		"JWT":                           {"--jwt-issuer", "nobody"},
	} {
		output, status := execute(t, binary, append([]string{"serve", "--listen", "127.0.0.1:0", "--admin", "off"}, args...)...)
		if status != 1 || !strings.Contains(output, want) || strings.Count(output, "\n") != 1 || strings.Contains(output, "cret\"") {
			t.Errorf("%q: want one line with %s, got status %d and: %s", args, want, status, output)
		}
	}
}

func TestPluginTestAndInspect(t *testing.T) {
	t.Parallel()
	tenant := goPlugin(t, goTenant, "tenant-process") + `,token=a\,b`
	events := func(lines string) []string {
		return []string{"test", tenant, "--repeat", "3", "--events", write(t, filepath.Join(t.TempDir(), "events"), lines)}
	}
	for _, tt := range []struct {
		args   []string
		status int
		want   string
	}{
		{[]string{"inspect", tenant}, 0, "authenticate, publish, subscribe, receive, transform"},
		{[]string{"inspect", "missing"}, 1, "no such file"},
		{[]string{"test", tenant, "--password", "a,b", "--repeat", "3"}, 0, `allow as "alice/json" "{\"hex\":\"0a1b\"}"`},
		{events(`{"hook":"authenticate","user":"bob","password":"a,b","expect":"allow"}` + "\r\n\n" + `{"hook":"publish","topic":"bob/x","expect":"allow"}`), 0, `allow user "bob"`},
		{events(`{"hook":"publish","topic":"\u001b[2J","expect":"allow"}`), 1, "events line 1: expected allow, got deny"},
		{events(`{"hook":"publish","topik":"x"}`), 1, `events line 1: json: unknown field "topik"`},
		{events(`{"hook":"nap"}`), 1, `"nap" is not one of: authenticate,`},
		{[]string{"test", goPlugin(t, "./testdata/unruly", "unruly"), "--topic", "panic", "--repeat", "0"}, 1, "on purpose"},
	} {
		output, status := execute(t, binary, append([]string{"plugin"}, tt.args...)...)
		if status != tt.status || !strings.Contains(output, tt.want) || strings.Contains(output, "\x1b") {
			t.Errorf("%q: want status %d and %s, got %d and:\n%s", tt.args, tt.status, tt.want, status, output)
		}
	}
}
