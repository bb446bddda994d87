package admin_test

import (
	"bytes"
	"cmp"
	"encoding/json"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"testing"

	"go.uber.org/goleak"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/mqtttest"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// hostile lists texts that could be mistaken for syntax in a path, a page, a query or a log line.
var hostile = []string{"..", "a/b", "<script>alert(1)</script>", "line\nbreak\x1b[2J", "a b&id=c;d%2F?", "é\u202e"}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func same[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %#v, want %#v", what, got, want)
	}
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (l *logBuffer) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.Write(p)
}

func (l *logBuffer) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}

// world is a broker with an MQTT listener and an admin port.
type world struct {
	t                *testing.T
	broker           *core.Broker
	log              logBuffer
	mqtt, url, token string
	http             *http.Client
}

type setup struct {
	core.Config
	admin core.AdminConfig
}

func start(t *testing.T, s setup) *world {
	t.Helper()
	w := &world{t: t, http: &http.Client{Transport: new(http.Transport)}}
	s.Logger, s.DataDir = slog.New(slog.NewTextHandler(&w.log, nil)), cmp.Or(s.DataDir, t.TempDir())
	var err error
	w.broker, err = core.New(s.Config)
	must(t, err)
	t.Cleanup(func() {
		w.http.CloseIdleConnections()
		must(t, w.broker.Close())
	})
	mqttAddr, err := w.broker.Listen("127.0.0.1:0")
	must(t, err)
	adminAddr, err := w.broker.ListenAdmin("127.0.0.1:0", s.admin)
	must(t, err)
	token, err := os.ReadFile(filepath.Join(s.DataDir, adminapi.TokenFile))
	must(t, err)
	w.mqtt, w.url, w.token = mqttAddr.String(), "http://"+adminAddr.String(), strings.TrimSpace(string(token))
	return w
}

func (w *world) dial(address string) net.Conn {
	w.t.Helper()
	conn, err := net.Dial("tcp", strings.TrimPrefix(address, "http://"))
	must(w.t, err)
	w.t.Cleanup(func() { _ = conn.Close() })
	return conn
}

func (w *world) connect(id string, options ...mqtttest.Option) *mqtttest.Client {
	w.t.Helper()
	c := mqtttest.Wrap(w.t, w.dial(w.mqtt), mqtt.V5)
	c.Send(mqtttest.Raw(mqtttest.NewConnect(id, options...).Append(nil)))
	c.Expect("CONNACK 0x00")
	return c
}

// query builds a query string from alternating names and values.
func query(pairs ...string) string {
	values := url.Values{}
	for i := 0; i < len(pairs); i += 2 {
		values.Add(pairs[i], pairs[i+1])
	}
	return "?" + values.Encode()
}

// request makes an authorized request from a line such as "GET /api/v1/status".
func (w *world) request(line, body string) *http.Request {
	w.t.Helper()
	method, target, _ := strings.Cut(line, " ")
	r, err := http.NewRequestWithContext(w.t.Context(), method, w.url+target, strings.NewReader(body))
	must(w.t, err)
	r.Header.Set("Authorization", "Bearer "+w.token)
	return r
}

type reply struct {
	status int
	header http.Header
	body   []byte
}

// do sends a request. It checks the reply against the OpenAPI file, and against the rules that
// apply to all replies.
func (w *world) do(r *http.Request) reply {
	w.t.Helper()
	response, err := w.http.Do(r)
	must(w.t, err)
	defer response.Body.Close()
	body, err := io.ReadAll(response.Body)
	must(w.t, err)
	got := reply{response.StatusCode, response.Header, body}
	same(w.t, "sniffing", got.header.Get("X-Content-Type-Options"), "nosniff")
	same(w.t, "caching", got.header.Get("Cache-Control"), "no-store")
	if bytes.Contains(body, []byte(w.token)) || strings.Contains(w.log.String(), w.token) {
		w.t.Errorf("%s has shown the token", r.URL)
	}
	conform(w.t, r, got)
	return got
}

func (w *world) expect(status int, line, body string) reply {
	w.t.Helper()
	got := w.do(w.request(line, body))
	if got.status != status {
		w.t.Fatalf("%.200s: want %d, got %d: %.500s", line, status, got.status, got.body)
	}
	return got
}

func (w *world) refused(status int, line, body, why string) {
	w.t.Helper()
	var e adminapi.Error
	got := w.expect(status, line, body)
	must(w.t, json.Unmarshal(got.body, &e))
	if !strings.Contains(e.Error, why) || got.header.Get("Content-Type") != "application/json" {
		w.t.Errorf("%.200s: want an error with %q, got %s", line, why, got.body)
	}
}

func fetch[T any](w *world, line string) (body T) {
	w.t.Helper()
	must(w.t, json.Unmarshal(w.expect(200, line, "").body, &body))
	return body
}

// open starts a request with a streamed reply.
func (w *world) open(line string) io.ReadCloser {
	w.t.Helper()
	response, err := w.http.Do(w.request(line, ""))
	must(w.t, err)
	w.t.Cleanup(func() { _ = response.Body.Close() })
	if response.StatusCode != 200 {
		w.t.Fatalf("%s: %s", line, response.Status)
	}
	return response.Body
}

// hasLine reports whether a line matches a pattern, in which * stands for any text.
func hasLine(text, pattern string) bool {
	return regexp.MustCompile(`(?m)^` + strings.ReplaceAll(regexp.QuoteMeta(pattern), `\*`, ".*") + "$").MatchString(text)
}

func (w *world) logged(pattern string) {
	w.t.Helper()
	if !hasLine(w.log.String(), pattern) {
		w.t.Errorf("want %s in the log:\n%s", pattern, &w.log)
	}
}
