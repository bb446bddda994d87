//go:build browser

package dashboard_test

import (
	"context"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// markup would appear as an element, and send a request, if it were ever parsed as HTML.
const markup = `"><img src=x onerror=alert(1)>`

// site is a real broker behind a reverse proxy, which serves its admin port under a path.
type site struct {
	t        *testing.T
	url, dir string
	limits   core.Limits
	cluster  core.Cluster
	broker   *core.Broker
	listener string
	admin    atomic.Pointer[url.URL]
	reloaded atomic.Pointer[core.ReloadResult]
	// traces counts the trace requests that are open.
	traces atomic.Int32
}

func newSite(t *testing.T) *site {
	s := &site{t: t, dir: t.TempDir(), limits: core.DefaultLimits()}
	s.reloaded.Store(&core.ReloadResult{})
	s.start()
	proxy := http.StripPrefix("/weir", &httputil.ReverseProxy{
		Rewrite:  func(r *httputil.ProxyRequest) { r.SetURL(s.admin.Load()) },
		ErrorLog: slog.NewLogLogger(slog.DiscardHandler, slog.LevelError),
	})
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if strings.HasSuffix(r.URL.Path, "/v1/trace") {
			s.traces.Add(1)
			defer s.traces.Add(-1)
		}
		proxy.ServeHTTP(w, r)
	}))
	t.Cleanup(server.Close)
	s.url = server.URL + "/weir/"
	return s
}

func (s *site) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// start runs a broker on the site's data folder.
func (s *site) start() {
	logger := slog.New(slog.DiscardHandler)
	chain := plugins.NewChain(logger)
	s.t.Cleanup(func() { chain.Close() })
	hooks := gate(chain.Host(markup, plugins.HostOptions{}))
	s.check(chain.Set(plugins.Link{Name: markup, Plugin: plugins.Native(hooks, plugins.NativeOptions{Inline: hook.AuthorizePublish})}))
	broker, err := core.New(core.Config{Version: "1.2.3", DataDir: s.dir, Plugins: chain, Limits: &s.limits, Cluster: s.cluster, Logger: logger})
	s.check(err)
	s.t.Cleanup(func() { _ = broker.Close() })
	listener, err := broker.Listen("127.0.0.1:0")
	s.check(err)
	admin, err := broker.ListenAdmin("127.0.0.1:0", core.AdminConfig{
		Reload: func(context.Context) core.ReloadResult { return *s.reloaded.Load() },
	})
	s.check(err)
	s.broker, s.listener = broker, listener.String()
	s.admin.Store(&url.URL{Scheme: "http", Host: admin.String()})
}

// gate refuses the user "banned" and the topic "secret", and fails on the topic "broken".
func gate(host hook.Host) hook.Hooks {
	return hook.Hooks{
		Authenticate: func(_ context.Context, c *hook.Client, _ *hook.Login) (hook.Verdict, error) {
			if c.Username == "banned" {
				return hook.Deny("").WithNote(markup), nil
			}
			return hook.Allow(), nil
		},
		AuthorizePublish: func(_ context.Context, _ *hook.Client, a *hook.Access) (hook.Verdict, error) {
			switch a.Topic {
			case "secret":
				return hook.Deny("").WithNote(markup), host.Count("__proto__", 7)
			case "broken":
				return hook.Pass(), errors.New("out of order")
			}
			return hook.Allow(), nil
		},
	}
}

func (s *site) tokenFile() string { return filepath.Join(s.dir, adminapi.TokenFile) }

func (s *site) token() string {
	token, err := os.ReadFile(s.tokenFile())
	s.check(err)
	return strings.TrimSpace(string(token))
}

// sendConnect opens a connection and sends a CONNECT.
func (s *site) sendConnect(id string, options ...mqtttest.Option) *mqtttest.Client {
	conn, err := net.Dial("tcp", s.listener)
	s.check(err)
	c := mqtttest.Wrap(s.t, conn, mqtt.V5)
	c.Send(mqtttest.Raw(mqtttest.NewConnect(id, options...).Append(nil)))
	return c
}

func (s *site) connect(id string, options ...mqtttest.Option) *mqtttest.Client {
	s.t.Helper()
	c := s.sendConnect(id, options...)
	c.Expect("CONNACK 0x00")
	return c
}
