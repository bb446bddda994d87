package admin_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// busy returns a broker with plugins of the given names, each of which has handled some traffic.
func busy(t *testing.T, names ...string) *world {
	chain := plugins.NewChain(nil)
	t.Cleanup(chain.Close)
	var links []plugins.Link
	for _, name := range names {
		host := chain.Host(name, plugins.HostOptions{Settings: map[string]string{"key": "its-secret"}})
		links = append(links, plugins.Link{Name: name, Plugin: plugins.Native(hook.Hooks{
			AuthorizePublish: func(_ context.Context, _ *hook.Client, a *hook.Access) (hook.Verdict, error) {
				switch a.Topic {
				case "denied":
					return hook.Deny(""), nil
				case "broken":
					return hook.Pass(), errors.New("broken")
				}
				return hook.Allow(), host.Count("1st_seen", 1)
			},
			Disconnected: func(context.Context, *hook.Client, *hook.Event) error { return nil },
		}, plugins.NativeOptions{})})
	}
	must(t, chain.Set(links...))
	w := start(t, setup{Config: core.Config{Plugins: chain, Version: "1.2.3"}})
	c := w.connect("some-client", mqtttest.Persistent)
	c.Subscribe("t", 0)
	c.Send(c.Message("denied", "", 0), c.Message("broken", "", 0), c.Message("t", "x", 0))
	c.Receive(`t "x"`)
	c.Retain("r", "x", 1)
	return w
}

func TestStatusAndHistory(t *testing.T) {
	w := busy(t, "p")
	s := fetch[adminapi.Status](w, "GET /api/v1/status")
	if !s.Ready || s.Version != "1.2.3" || s.Started.IsZero() || s.HeapBytes == 0 || s.Counts.Connections != 1 || s.Counts.Incidents["publish_denied"] != 1 {
		t.Errorf("%+v", s)
	}
	same(t, "listeners", fmt.Sprint(s.Listeners), fmt.Sprintf("[{tcp://%s 1}]", w.mqtt))
	var samples []adminapi.Sample
	mqtttest.Eventually(t, "a sample has the traffic", func() bool {
		samples = fetch[adminapi.History](w, "GET /api/v1/history").Samples
		return slices.ContainsFunc(samples, func(s adminapi.Sample) bool { return s.MessagesReceived > 0 })
	})
	later := fetch[adminapi.History](w, "GET /api/v1/history"+query("since", samples[0].Time.Format(time.RFC3339Nano))).Samples
	same(t, "the first later sample", later[0].Time, samples[1].Time)
	same(t, "future samples", len(fetch[adminapi.History](w, "GET /api/v1/history?since=2999-01-01T00:00:00Z").Samples), 0)
}

func TestPlugins(t *testing.T) {
	same(t, "no chain", string(start(t, setup{}).expect(200, "GET /api/v1/plugins", "").body), `{"plugins":[]}`+"\n")
	body := busy(t, "first", "second").expect(200, "GET /api/v1/plugins", "").body
	want := `{"plugins":[{"name":"first","hooks":[{"name":"publish","calls":4,"denials":1,"errors":1,"latency":{*}},` +
		`{"name":"disconnected","calls":0,"denials":0,"errors":0}],"counters":{"1st_seen":2}},{"name":"second","hooks":[{"name":"publish","calls":2,*`
	if !hasLine(string(body), want) || bytes.Contains(body, []byte("its-secret")) {
		t.Errorf("%s", body)
	}
}

func TestReload(t *testing.T) {
	start(t, setup{}).refused(409, "POST /api/v1/reload", "", "nothing to reload")
	results := make(chan core.ReloadResult, 2)
	results <- core.ReloadResult{}
	results <- core.ReloadResult{Problems: []string{"bad"}, NeedRestart: []string{"listen"}}
	w := start(t, setup{admin: core.AdminConfig{Reload: func(context.Context) core.ReloadResult { return <-results }}})
	for _, want := range []string{`{"problems":[],"need_restart":[]}`, `{"problems":["bad"],"need_restart":["listen"]}`} {
		same(t, "the result", string(w.expect(200, "POST /api/v1/reload", "").body), want+"\n")
	}
	w.logged("*action=reload remote=127.0.0.1:* problems=1")
}

func TestMetrics(t *testing.T) {
	w := busy(t, "p", "new\nline\\", "\xff", "\xfe", `"\xff"`)
	text := string(w.expect(200, "GET /metrics", "").body)
	problems, err := promlint.New(strings.NewReader(text)).Lint()
	must(t, err)
	if len(problems) > 0 {
		t.Error(problems)
	}
	for _, want := range []string{
		"weir_ready 1", "weir_connections 1", "weir_retained_messages 1", `weir_incidents_total{incident="publish_denied"} 1`,
		`weir_listener_connections{listener="tcp://` + w.mqtt + `"} 1`, `weir_build_info{goversion="*",version="1.2.3"} 1`,
		`weir_plugin_calls_total{hook="publish",plugin="p"} 4`, `weir_plugin_denials_total{hook="publish",plugin="p"} 1`,
		`weir_plugin_errors_total{hook="publish",plugin="p"} 1`, `weir_plugin_custom_total{name="1st_seen",plugin="\"\\xfe\""} 2`,
		`weir_plugin_call_duration_seconds_bucket{hook="publish",plugin="p",le="10"} 4`,
	} {
		if !hasLine(text, want) {
			t.Errorf("there is no line %s", want)
		}
	}
	same(t, "a client's id or a secret", strings.Contains(text, "some-client") || strings.Contains(text, "its-secret"), false)
	plain := 0
	for _, match := range regexp.MustCompile(`# TYPE (weir_\w+)`).FindAllStringSubmatch(text, -1) {
		plain += strings.Count(text, "\n"+match[1]+" ")
	}
	same(t, "metrics without labels: weir_ready, and each count but the incidents", plain, reflect.TypeFor[adminapi.Counts]().NumField())
}

func TestGrafanaAndTheManualNameTheMetricsThatAreServed(t *testing.T) {
	w := busy(t, "p")
	w.connector("db").Report(errors.New("refused"))
	text := w.metrics()
	dashboard, err := os.ReadFile("../../../cmd/weir/packaging/grafana.json")
	must(t, err)
	queried := regexp.MustCompile(`\b(weir|go|process)_\w+`).FindAllString(string(dashboard), -1)
	if !json.Valid(dashboard) || len(queried) == 0 {
		t.Fatal("the dashboard is broken")
	}
	deployment, err := os.ReadFile("../../../docs/deployment.md")
	must(t, err)
	alerts := regexp.MustCompile(`\bweir_connector_\w+`).FindAllString(string(deployment), -1)
	if len(alerts) == 0 {
		t.Error("the manual has no alert for connectors")
	}
	for _, name := range append(queried, alerts...) {
		if !strings.Contains(text, "\n"+name+" ") && !strings.Contains(text, "\n"+name+"{") {
			t.Errorf("the dashboard or an alert queries %s, which is not served", name)
		}
	}
	manual, err := os.ReadFile("../../../docs/admin-api.md")
	must(t, err)
	for _, match := range regexp.MustCompile(`# TYPE (weir_\w+)`).FindAllStringSubmatch(text, -1) {
		if !bytes.Contains(manual, []byte("`"+match[1]+"`")) {
			t.Errorf("the manual lacks %s", match[1])
		}
	}
}
