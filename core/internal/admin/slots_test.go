package admin_test

import (
	"bufio"
	"fmt"
	"net"
	"net/http"
	"runtime/pprof"
	"strings"
	"sync"
	"testing"

	"github.com/weirmq/weir/core/internal/admin"
	"github.com/weirmq/weir/core/internal/adminwork"
	"github.com/weirmq/weir/internal/cores"
	"github.com/weirmq/weir/internal/mqtttest"
)

// crowd is more connections than the port allows under any limit on open files.
const crowd = 140

// goroutinesIn counts the goroutines that are in a function.
func goroutinesIn(t *testing.T, function string) int {
	var stacks strings.Builder
	must(t, pprof.Lookup("goroutine").WriteTo(&stacks, 2))
	return strings.Count(stacks.String(), function+"(")
}

// blockAdminWork keeps all steps of admin work waiting until the test ends.
func blockAdminWork(t *testing.T) {
	var running sync.WaitGroup
	t.Cleanup(running.Wait)
	for range cores.Count() {
		running.Go(func() {
			_ = adminwork.Do(t.Context(), func() error {
				<-t.Context().Done()
				return nil
			})
		})
	}
	mqtttest.Eventually(t, "admin work is blocked", func() bool { return goroutinesIn(t, "adminwork.Do") == cores.Count() })
}

func (w *world) expectHealthAndMetrics() {
	w.t.Helper()
	w.http.Timeout = mqtttest.Patience
	for _, path := range []string{"/healthz", "/readyz", "/metrics"} {
		w.expect(200, "GET "+path, "")
	}
}

// sendCrowd sends the same request on each of many new connections.
func (w *world) sendCrowd(line string) (conns []net.Conn) {
	for range crowd {
		conn := w.dial(w.url)
		must(w.t, w.request(line, "").Write(conn))
		conns = append(conns, conn)
	}
	return conns
}

func TestManyListingsWaitAndHoldUpNoOtherRequest(t *testing.T) {
	w := start(t, setup{})
	var conns []net.Conn
	t.Run("while admin work is blocked", func(t *testing.T) {
		blockAdminWork(t)
		conns = w.sendCrowd("GET /api/v1/clients")
		mqtttest.Eventually(t, "the crowd has arrived", func() bool { return goroutinesIn(t, "admin.(*Server).dispatch") == crowd })
		w.expectHealthAndMetrics()
		w.expect(204, "POST /api/v1/publish", `{"topic": "t"}`)
	})
	for _, conn := range conns {
		response, err := http.ReadResponse(bufio.NewReader(conn), nil)
		must(t, err)
		must(t, response.Body.Close())
		same(t, "status", response.StatusCode, 200)
	}
}

func TestListingsAreRefusedIfNoneEnds(t *testing.T) {
	admin.ShortenSlotTimeout(t)
	w := start(t, setup{})
	blockAdminWork(t)
	w.sendCrowd("GET /api/v1/clients")
	mqtttest.Eventually(t, "the crowd's requests are running or refused", func() bool {
		return w.do(w.request("GET /api/v1/clients?limit=0", "")).status == 429
	})
	w.refused(429, "GET /api/v1/retained", "", "listings are in progress")
}

func TestSlowUploadsHoldUpNoHealthCheck(t *testing.T) {
	admin.ShortenSlotTimeout(t)
	w := start(t, setup{})
	for range crowd {
		fmt.Fprintf(w.dial(w.url), "POST /api/v1/publish HTTP/1.1\r\nHost: weir\r\nAuthorization: Bearer %s\r\nContent-Length: 9\r\n\r\n", w.token)
	}
	w.expectHealthAndMetrics()
	mqtttest.Eventually(t, "further requests are refused", func() bool { return w.do(w.request("GET /api/v1/status", "")).status == 429 })
}

func TestWorkEndsWhenItsClientHasGone(t *testing.T) {
	w := start(t, setup{})
	w.retain("t", "kept")
	blockAdminWork(t)
	for _, line := range []string{
		"GET /api/v1/clients", "GET /api/v1/client?id=c", "GET /api/v1/retained", "GET /api/v1/retained/tree",
		"DELETE /api/v1/retained?filter=%23", "GET /debug/pprof/heap?gc=1",
	} {
		conn := w.dial(w.url)
		must(t, w.request(line, "").Write(conn))
		mqtttest.Eventually(t, line+" waits", func() bool { return goroutinesIn(t, "adminwork.Do") == cores.Count()+1 })
		must(t, conn.Close())
		mqtttest.Eventually(t, line+" has ended", func() bool { return goroutinesIn(t, "adminwork.Do") == cores.Count() })
	}
	same(t, "retained messages", w.broker.Stats().Retained, 1)
}
