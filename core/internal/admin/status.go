package admin

import (
	"io"
	"net/http"
	"runtime/metrics"
	"time"

	"github.com/weirmq/weir/internal/adminapi"
)

func healthy(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") }

func (s *Server) ready(w http.ResponseWriter, r *http.Request) {
	if err := s.Engine.Ready(); err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	healthy(w, r)
}

func (s *Server) status(r *request) error {
	heap := []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	metrics.Read(heap)
	status := adminapi.Status{
		Version: s.Version, Started: s.Started.UTC(), Ready: true, Counts: s.Engine.Counts(), Now: s.sampler.latest(),
		Listeners: s.Engine.Listeners(), HeapBytes: int64(heap[0].Value.Uint64()), Cluster: s.Engine.Cluster(),
	}
	if err := s.Engine.Ready(); err != nil {
		status.Ready, status.Problem = false, err.Error()
	}
	return r.reply(status)
}

func (s *Server) history(r *request) (err error) {
	var since time.Time
	if value := r.query.Get("since"); value != "" {
		if since, err = time.Parse(time.RFC3339, value); err != nil {
			return invalid("since must be a time such as 2026-01-31T12:00:00Z, not %.40q", value)
		}
	}
	return r.reply(adminapi.History{Samples: s.sampler.after(since)})
}

func (s *Server) plugins(r *request) error {
	list := adminapi.PluginList{Plugins: []adminapi.Plugin{}}
	for _, stats := range s.Plugins.Stats() {
		p := adminapi.Plugin{Name: stats.Name, Counters: stats.Counters}
		for _, h := range stats.Hooks {
			p.Hooks = append(p.Hooks, adminapi.Hook{
				Name: h.Kind.String(), Calls: h.Calls, Denials: h.Denials, Errors: h.Errors, Latency: summarize(h.Latency),
			})
		}
		list.Plugins = append(list.Plugins, p)
	}
	return r.reply(list)
}
