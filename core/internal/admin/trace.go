package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net/http"
	"time"

	"github.com/weirmq/weir/core/internal/adminwork"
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
	control := http.NewResponseController(w)
	for ctx.Err() == nil {
		wait, cancel := context.WithTimeout(ctx, heartbeat)
		events, err := next(wait)
		cancel()
		if err != nil && ctx.Err() == nil {
			_, _ = io.WriteString(w, "\n")
		}
		if len(events) > 0 {
			writeEvents(ctx, w, events)
		}
		if control.Flush() != nil { // Flush also reports the errors of the writes
			return
		}
	}
}

// writeEvents encodes events as a step of admin work, and writes them afterwards.
func writeEvents(ctx context.Context, w io.Writer, events []adminapi.TraceEvent) {
	var lines bytes.Buffer
	_ = adminwork.Do(ctx, func() error { // fails only if ctx has ended, and then the trace ends too
		encoder := json.NewEncoder(&lines)
		for i := range events {
			_ = encoder.Encode(&events[i]) // every event has a JSON form
		}
		return nil
	})
	_, _ = lines.WriteTo(w) // the caller's Flush reports the error
}
