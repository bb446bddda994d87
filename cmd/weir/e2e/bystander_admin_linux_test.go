package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/adminapi"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// adminLoadTime is how long the callers of the admin API repeat their requests.
const adminLoadTime = 3 * time.Second

var adminListings = []string{
	"/api/v1/clients?limit=10000", "/api/v1/clients?search=nomatch", "/api/v1/retained?limit=1000",
	"/api/v1/retained?filter=%2B/%2B/nomatch", "/api/v1/retained/tree?prefix=site/&limit=1000",
}

// 20 callers list and search 1,000 clients and 20,000 retained topics, each with one request after another.
func BenchmarkBystanderOfAdminListings(b *testing.B) {
	benchmarkBystander(b, func(r *bystanderRun) {
		r.startWithFleet()
		r.measureAdmin(20*r.times, func(ctx context.Context, api *adminCaller, i int) {
			api.get(ctx, adminListings[i%len(adminListings)])
		})
	})
}

// As above, but half of the callers hang up after 10 ms, and the others never read their replies.
func BenchmarkBystanderOfAbandonedAdminRequests(b *testing.B) {
	benchmarkBystander(b, func(r *bystanderRun) {
		r.startWithFleet()
		r.measureAdmin(20*r.times, func(ctx context.Context, api *adminCaller, i int) {
			conn, err := net.Dial("tcp", strings.TrimPrefix(r.Admin, "http://"))
			if err != nil {
				r.b.Error(err)
				return
			}
			defer conn.Close()
			fmt.Fprintf(conn, "GET %s HTTP/1.1\r\nHost: weir\r\nAuthorization: Bearer %s\r\n\r\n", adminListings[i%len(adminListings)], api.token)
			if i%2 == 0 {
				time.Sleep(10 * time.Millisecond)
			} else {
				<-ctx.Done()
			}
		})
	})
}

// 8 callers trace all topics, take backups and profiles, and scrape the metrics, while all retained topics are deleted.
func BenchmarkBystanderOfAdminTools(b *testing.B) {
	paths := []string{
		"/api/v1/trace?filter=%23", "/api/v1/backup", "/debug/pprof/profile?seconds=1", "/debug/pprof/trace",
		"/debug/pprof/heap?gc=1", "/debug/pprof/goroutine?debug=2", "/metrics",
	}
	benchmarkBystander(b, func(r *bystanderRun) {
		r.startWithFleet()
		r.measureAdmin(8*r.times, func(ctx context.Context, api *adminCaller, i int) {
			if i%8 < len(paths) {
				api.get(ctx, paths[i%8])
			} else {
				api.call(ctx, http.MethodDelete, "/api/v1/retained?filter=site/%23")
			}
		})
	})
}

// startWithFleet starts the broker, and gives it 1,000 clients and 20,000 retained topics.
func (r *bystanderRun) startWithFleet() {
	r.Start()
	const perBatch = 1000
	c := r.connectMany("device", 1000*r.times)[0]
	for batch := range 20 * r.times {
		var packets Raw
		for i := range perBatch {
			p := c.Message(fmt.Sprintf("site/%d/state", batch*perBatch+i), strings.Repeat("x", 100), 1)
			p.Retain = true
			packets = p.Append(packets, c.Version)
		}
		Must(r.b, request(c, packets, slices.Repeat([]string{"PUBACK *"}, perBatch)...))
	}
}

// measureAdmin measures the bystander while each of n callers repeats round. It also reports the longest time of a health
// check and of a scrape, each on a new connection, and how many of the callers' requests were answered and refused.
func (r *bystanderRun) measureAdmin(n int, round func(ctx context.Context, api *adminCaller, i int)) {
	token, err := os.ReadFile(filepath.Join(r.Data, adminapi.TokenFile))
	Must(r.b, err)
	api := &adminCaller{url: r.Admin, token: strings.TrimSpace(string(token))}
	api.transport.MaxIdleConnsPerHost = n
	defer api.transport.CloseIdleConnections()
	r.measure(func() {
		ctx, cancel := context.WithTimeout(r.b.Context(), adminLoadTime)
		defer cancel()
		var running sync.WaitGroup
		for i := range n {
			running.Go(func() {
				for ctx.Err() == nil {
					round(ctx, api, i)
				}
			})
		}
		paths := []string{"healthz", "readyz", "metrics"}
		slowest, errs := make([]time.Duration, len(paths)), make([]error, len(paths))
		monitor := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: Patience}
		for i, path := range paths {
			check := bystanderRequest{path, nil, func() error {
				_, err := r.Request(monitor, http.MethodGet, "/"+path, "")
				return err
			}}
			running.Go(func() { slowest[i], errs[i] = check.repeatUntil(ctx.Done()) })
		}
		running.Wait()
		for i, path := range paths {
			if errs[i] != nil {
				r.b.Errorf("/%s: %v", path, errs[i])
			}
			r.b.ReportMetric(float64(slowest[i].Microseconds())/1000, path+"-ms")
		}
	})
	r.b.ReportMetric(float64(api.answered.Load()), "answered")
	r.b.ReportMetric(float64(api.refused.Load()), "refused")
}

// adminCaller makes requests to the admin API, and counts their results.
type adminCaller struct {
	url, token        string
	transport         http.Transport
	answered, refused atomic.Int64
}

func (a *adminCaller) get(ctx context.Context, path string) { a.call(ctx, http.MethodGet, path) }

// call makes a request and reads its reply. After a refusal it pauses, since the callers share the broker's cores.
func (a *adminCaller) call(ctx context.Context, method, path string) {
	request, _ := http.NewRequestWithContext(ctx, method, a.url+path, nil) // the URL is valid
	request.Header.Set("Authorization", "Bearer "+a.token)
	response, err := a.transport.RoundTrip(request)
	if err == nil {
		_, _ = io.Copy(io.Discard, response.Body) // a trace is cut off at the end of the load
		_ = response.Body.Close()
	}
	switch {
	case err == nil && response.StatusCode == http.StatusOK:
		a.answered.Add(1)
	case ctx.Err() == nil:
		a.refused.Add(1)
		time.Sleep(100 * time.Millisecond)
	}
}
