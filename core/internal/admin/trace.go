package admin

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"time"

	"github.com/weirmq/weir/internal/adminapi"
)

// heartbeat is the longest time that a trace stays silent. The empty line that it then sends keeps
// proxies from timing out, and detects a client that has disconnected.
const heartbeat = 10 * time.Second

func (s *Server) trace(r *request) (err error) {
	q := adminapi.TraceQuery{Client: r.query.Get("client")}
	if q.Filter, err = r.filter(); err != nil {
		return err
	}
	if q.Client == "" && q.Filter == "" {
		return invalid("give client, filter or both; in a URL, # is written %%23 and + is %%2B")
	}
	done, err := s.acquireStream()
	if err != nil {
		return err
	}
	defer done()
	t, err := s.Engine.Trace(q)
	if err != nil {
		return refusal{http.StatusTooManyRequests, err}
	}
	defer t.Close()
	r.w.Header().Set("Content-Type", "application/x-ndjson")
	r.w.Header().Set("X-Accel-Buffering", "no") // or nginx buffers the events
	streamEvents(r.Context(), r.w, t.Next)
	return nil
}

// streamEvents writes events until ctx ends or the client disconnects.
func streamEvents(ctx context.Context, w http.ResponseWriter, next func(context.Context) ([]adminapi.TraceEvent, error)) {
	encoder, control := json.NewEncoder(w), http.NewResponseController(w)
	for ctx.Err() == nil {
		wait, cancel := context.WithTimeout(ctx, heartbeat)
		events, err := next(wait)
		cancel()
		if err != nil && ctx.Err() == nil {
			_, _ = io.WriteString(w, "\n")
		}
		for i := range events {
			_ = encoder.Encode(&events[i])
		}
		if control.Flush() != nil { // Flush also reports the errors of the writes
			return
		}
	}
}
