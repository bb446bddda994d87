package admin_test

import (
	"bufio"
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"path/filepath"
	"runtime/pprof"
	"strings"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/mqtttest"
)

func TestATraceFollowsAMessage(t *testing.T) {
	w, id := start(t, setup{}), hostile[3]
	lines := bufio.NewScanner(w.open("GET /api/v1/trace" + query("client", id, "filter", "a/+")))
	expect := func(steps ...adminapi.Step) (e adminapi.TraceEvent) {
		t.Helper()
		for len(steps) > 0 && lines.Scan() {
			if line := lines.Bytes(); len(line) > 0 {
				fits(t, spec(t).Components.Schemas["TraceEvent"], line)
				must(t, json.Unmarshal(line, &e))
				same(t, "step", e.Step, steps[0])
				steps = steps[1:]
			}
		}
		same(t, "missing steps", len(steps), 0)
		return e
	}
	expect("started")
	c := w.connect(id)
	same(t, "client", expect("connected").Client, id)
	w.connect("publisher").Publish("a/b", "early", 1)
	expect("received", "routed", "skipped")
	c.Subscribe("a/#", 1)
	expect("subscribed")
	w.expect(204, "POST /api/v1/publish", `{"topic": "a/b", "payload": "x", "qos": 1}`)
	c.Receive(`a/b "x" qos=1 id=1`)
	expect("received", "routed", "delivered", "acknowledged")

	must(t, w.broker.Close())
	for lines.Scan() {
		same(t, "after the end", lines.Text(), "")
	}
	must(t, lines.Err())
}

func TestTracesAreBoundedAndEndWithTheirReaders(t *testing.T) {
	w := start(t, setup{})
	const line = "GET /api/v1/trace?client=c"
	var last io.Closer
	for range 8 {
		last = w.open(line)
	}
	w.refused(429, line, "", "end one of them")
	w.expect(200, "GET /healthz", "")
	must(t, last.Close())
	mqtttest.Eventually(t, "there is room again", func() bool {
		response, err := w.http.Do(w.request(line, ""))
		must(t, err)
		must(t, response.Body.Close())
		return response.StatusCode == 200
	})
}

func TestABackupRestores(t *testing.T) {
	w, dir := start(t, setup{}), filepath.Join(t.TempDir(), "restored")
	w.retain("t", "kept")
	archive := w.expect(200, "GET /api/v1/backup", "").body
	w.logged(fmt.Sprintf("*action=backup remote=127.0.0.1:* bytes=%d", len(archive)))
	_, err := core.Restore(bytes.NewReader(archive), dir)
	must(t, err)
	same(t, "the restored topics", fmt.Sprint(start(t, setup{Config: core.Config{DataDir: dir}}).topics("#")), "[t]")
}

// fill stores more data than fits in the socket buffers of a backup's reader.
func (w *world) fill() {
	payload := make([]byte, 8<<20)
	for i := range 3 {
		rand.Read(payload)
		must(w.t, w.broker.Publish(w.t.Context(), core.Message{Topic: fmt.Sprint(i), Payload: payload, Retain: true}))
	}
}

func TestABackupThatIsCutShortIsAnError(t *testing.T) {
	dir := t.TempDir()
	for i, c := range []struct {
		version string
		stalls  bool
	}{{"1.1", false}, {"1.0", false}, {"1.0", true}} {
		w := start(t, setup{Config: core.Config{DataDir: dir}})
		if i == 0 {
			w.fill()
		}
		conn, trace := w.dial(w.url), w.open("GET /api/v1/trace?client=c")
		fmt.Fprintf(conn, "GET /api/v1/backup HTTP/%s\r\nHost: weir\r\nAuthorization: Bearer %s\r\n\r\n", c.version, w.token)
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		must(t, err)
		w.refused(409, "GET /api/v1/backup", "", "another backup")
		closed := make(chan error, 1)
		go func() { closed <- w.broker.Close() }()
		_, _ = io.Copy(io.Discard, trace)
		if c.stalls { // the trace ends when Close has begun
			closed <- <-closed
		}
		if n, err := io.Copy(io.Discard, response.Body); err == nil {
			t.Errorf("%+v: %d bytes passed for a backup", c, n)
		}
		_ = response.Body.Close()
		must(t, <-closed)
	}
}

func TestCloseEndsWhatIsRunning(t *testing.T) {
	var w *world
	reloading := make(chan struct{})
	w = start(t, setup{admin: core.AdminConfig{Reload: func(ctx context.Context) core.ReloadResult {
		close(reloading)
		<-ctx.Done()
		must(t, w.broker.Publish(t.Context(), core.Message{Topic: "the broker outlasts its handlers"}))
		return core.ReloadResult{}
	}}})
	w.open("GET /api/v1/trace?filter=%23")
	fmt.Fprint(w.dial(w.url), "GET /healthz HT")
	for _, line := range []string{"POST /api/v1/reload", "GET /debug/pprof/profile?seconds=3600"} {
		must(t, w.request(line, "").Write(w.dial(w.url)))
	}
	<-reloading
	mqtttest.Eventually(t, "the profile has begun", func() bool {
		var stacks strings.Builder
		must(t, pprof.Lookup("goroutine").WriteTo(&stacks, 1))
		return strings.Contains(stacks.String(), "profileWriter")
	})
	w.refused(409, "GET /debug/pprof/profile", "", "already in use")
	must(t, w.broker.Close())
	w.logged("*action=reload*")
	must(t, pprof.StartCPUProfile(io.Discard))
	pprof.StopCPUProfile()
}

func TestIdleConnectionsDoNotLockOthersOut(t *testing.T) {
	w := start(t, setup{})
	trace := bufio.NewScanner(w.open("GET /api/v1/trace?client=c"))
	first := w.dial(w.url)
	for i := range 140 { // more than the port allows under any limit on open files
		conn := w.dial(w.url)
		if i%2 == 0 {
			fmt.Fprint(conn, "POST /api/v1/publish HTTP/1.1\r\nHost: weir\r\nContent-Length: 9\r\n\r\n")
		}
	}
	w.expect(200, "GET /healthz", "")
	if _, err := first.Read(make([]byte, 1)); err == nil {
		t.Error("the oldest idle connection is open")
	}
	for w.connect("c"); !strings.Contains(trace.Text(), `"connected"`); {
		if !trace.Scan() {
			t.Fatalf("the trace was closed to make room: %v", trace.Err())
		}
	}
}
