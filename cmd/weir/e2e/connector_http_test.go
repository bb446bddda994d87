package e2e

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// webhook is an HTTP server that records what an HTTP sink posts.
type webhook struct {
	*httptest.Server
	t *testing.T
	// If authorization is set, a request must have it as its Authorization header.
	authorization atomic.Pointer[string]
	// failNext makes the webhook record the next request, and then answer it with an error all the same.
	failNext atomic.Bool

	mu      sync.Mutex
	records []sinkRecord
}

func startWebhook(t *testing.T) *webhook {
	h := &webhook{t: t}
	h.Server = httptest.NewServer(h)
	t.Cleanup(h.Close)
	return h
}

func (h *webhook) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if want := h.authorization.Load(); want != nil && r.Header.Get("Authorization") != *want {
		w.WriteHeader(http.StatusUnauthorized)
		return
	}
	for lines := json.NewDecoder(r.Body); ; {
		var line struct {
			ID, Topic, Payload string
			QoS                mqtt.QoS
			Binary             []byte `json:"payload_base64"`
		}
		if lines.Decode(&line) != nil { // the body has ended, or a fault has cut it short
			break
		}
		h.mu.Lock()
		h.records = append(h.records, sinkRecord{line.ID, line.Topic, line.QoS, append(line.Binary, line.Payload...)})
		h.mu.Unlock()
	}
	if h.failNext.Swap(false) {
		w.WriteHeader(http.StatusInternalServerError)
	}
}

func (h *webhook) received() []sinkRecord {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.records)
}

// await waits until the webhook has received exactly the payloads in want, which has spaces between them.
func (h *webhook) await(want string) {
	h.t.Helper()
	awaitText(h.t, "the webhook's payloads", want, func() string {
		var payloads []string
		for _, r := range h.received() {
			payloads = append(payloads, string(r.payload))
		}
		return strings.Join(payloads, " ")
	})
}

func TestHTTPSinkUnderFaults(t *testing.T) {
	t.Parallel()
	hook := startWebhook(t)
	link := startProxy(t, hook.Listener.Addr().String())
	w := startWeir(t, sinkSection("hook", "http://"+link.address))
	l := newConnectorLoad(t)
	l.publishAt([]endpoint{w.endpoint}, 1, 2)
	hook.failNext.Store(true)
	l.injectFaults(link, killWeir(w), killWeir(w), func() { hook.failNext.Store(true) })
	awaitBacklog(w.Server, "hook", 0)
	if l.checkRecords(hook.received()) == 0 {
		t.Error("no message came again with its id, although a request has failed")
	}
	w.expectParked()
}

func TestHTTPSinkWithAWrongTokenParksNothingAndRecovers(t *testing.T) {
	t.Parallel()
	hook, tokenFile := startWebhook(t), tempFile(t, "token", "Bearer wrong\n")
	hook.authorization.Store(new("Bearer right"))
	w := startWeir(t, sinkSection("hook", hook.URL, "header_files = { "+keyLine("Authorization", tokenFile)+" }"))
	w.connect("p").Publish("t/a", "kept", 1)
	w.awaitConnectorLines(1, "hook", logDown, "401")
	WriteFile(t, tokenFile, "Bearer right\n")
	w.RunCommand("reload").Expect(0)
	hook.await("kept")
	w.expectParked()
}

func TestASinkThatIsDownDelaysNobody(t *testing.T) {
	t.Parallel()
	healthy, stalled := startWebhook(t), startWebhook(t)
	link := startProxy(t, stalled.Listener.Addr().String())
	link.stalled.Store(true)
	const small = `max_backlog = "64KiB"`
	w := startWeir(t, sinkSection("down", "http://"+FreeAddress(t), small)+sinkSection("stalled", "http://"+link.address)+sinkSection("healthy", healthy.URL))
	p, watcher := w.connect("p"), w.watch("t/#")
	const count = 100
	for range count {
		p.Publish("t/a", strings.Repeat("x", 32<<10), 1)
		watcher.Receive("t/a (32768 bytes) qos=1 id=*")
	}
	Eventually(t, "the healthy sink has all", func() bool { return len(healthy.received()) == count })
	Eventually(t, "the sink that is down drops its oldest messages", func() bool { n := backlogOf(w.Server, "down"); return 0 < n && n < count })
	awaitBacklog(w.Server, "stalled", count)
	if w.connectorLines("stalled", logDown) > 0 {
		t.Error("the others got their messages only after the stalled sink had timed out")
	}
	link.stalled.Store(false)
	Eventually(t, "the stalled sink has all", func() bool { return len(stalled.received()) == count })
}

func TestAFullSinkRefusesMessagesIfItsPolicySaysSo(t *testing.T) {
	t.Parallel()
	hook := startWebhook(t)
	link := startProxy(t, hook.Listener.Addr().String())
	link.cut()
	w := startWeir(t, sinkSection("hook", "http://"+link.address, `max_backlog = "64KiB"`, `backlog_full = "refuse"`))
	p, payload, accepted := w.connect("p"), strings.Repeat("x", 8<<10), 0
	isAccepted := func() bool {
		p.Send(p.Message("t/a", payload, 1))
		answer := p.Next().Text
		if !Matches("PUBACK *", answer) && !Matches("PUBACK * 0x97", answer) {
			t.Fatalf("got %s", answer)
		}
		return Matches("PUBACK *", answer)
	}
	for isAccepted() {
		if accepted++; accepted == 1000 {
			t.Fatal("no message is refused")
		}
	}
	p.Publish("other", payload, 1)
	link.restore()
	awaitBacklog(w.Server, "hook", 0)
	if n := len(hook.received()); n != accepted || n == 0 {
		t.Errorf("the sink got %d messages, and the broker had accepted %d", n, accepted)
	}
	Eventually(t, "messages are accepted again", isAccepted)
}
