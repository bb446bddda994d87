package e2e

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	. "github.com/weirmq/weir/internal/mqtttest"
)

const goTenant = "../../../sdk/examples/tenant/go"

func TestAFaultyWasmPluginFailsOnlyOneMessage(t *testing.T) {
	t.Parallel()
	s := Serve(t, "--plugin", GoPlugin(t, "./testdata/faulty", "faulty.wasm"))
	c, other := s.Connect("c"), s.Connect("other")
	other.Subscribe("#", 0)
	for _, topic := range []string{"loop", "recursion", "sleep", "memory", "pointer", "panic", "exit"} {
		c.Send(c.Message(topic, "", 1), c.Message("fine", topic, 1))
		c.Expect("PUBACK * 0x87", "PUBACK *")
		other.Receive(fmt.Sprintf("fine %q", topic))
		s.AwaitLog(`"incident":"plugin_failed"`, `"plugin":"faulty"`, `"topic":"`+topic)
	}
}

func TestAProcessPluginThatExitsOrTimesOut(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		s := Serve(t, "--plugin", GoPlugin(t, "./testdata/faulty", "faulty")+",weir.timeout=3s")
		c, other := s.Connect("c"), s.Connect("other")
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
	text, tenant := WriteFile(t, filepath.Join(dir, "text.wasm"), "hello"), GoPlugin(t, goTenant, "tenant-process")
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
		output, status := Execute(t, Binary(), append([]string{"serve", "--listen", "127.0.0.1:0", "--admin", "off"}, args...)...)
		if status != 1 || !strings.Contains(output, want) || strings.Count(output, "\n") != 1 || strings.Contains(output, "cret\"") {
			t.Errorf("%q: want one line with %s, got status %d and: %s", args, want, status, output)
		}
	}
}

func TestPluginTestAndInspect(t *testing.T) {
	t.Parallel()
	tenant := GoPlugin(t, goTenant, "tenant-process") + `,token=a\,b`
	events := func(lines string) []string {
		return []string{"test", tenant, "--repeat", "3", "--events", WriteFile(t, filepath.Join(t.TempDir(), "events"), lines)}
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
		{[]string{"test", "missing", "--topic", "a/#"}, 2, "wildcard"},
		{events(`{"hook":"nap"}`), 1, `"nap" is not one of: authenticate,`},
		{[]string{"test", GoPlugin(t, "./testdata/faulty", "faulty"), "--topic", "panic", "--repeat", "0"}, 1, "on purpose"},
	} {
		output, status := Execute(t, Binary(), append([]string{"plugin"}, tt.args...)...)
		if status != tt.status || !strings.Contains(output, tt.want) || strings.Contains(output, "\x1b") {
			t.Errorf("%q: want status %d and %s, got %d and:\n%s", tt.args, tt.status, tt.want, status, output)
		}
	}
}
