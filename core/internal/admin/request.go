package admin

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"github.com/weirmq/weir/core/internal/adminwork"
	"github.com/weirmq/weir/core/internal/clientadmin"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/asynclog"
)

// request is an authorized request and its response writer. An empty query parameter counts as absent.
type request struct {
	*http.Request
	w     http.ResponseWriter
	query url.Values
}

// refusal is an error with its HTTP status.
type refusal struct {
	status int
	error
}

func refuse(status int, format string, args ...any) error {
	return refusal{status, fmt.Errorf(format, args...)}
}

// invalid returns an error with status 400. It omits the reason code from the codec's errors, since
// the request is not an MQTT packet.
func invalid(format string, args ...any) error {
	for i, arg := range args {
		if violation, ok := arg.(*mqtt.Error); ok {
			args[i] = errors.New(violation.Detail)
		}
	}
	return refuse(http.StatusBadRequest, format, args...)
}

func (r *request) parseQuery(known []string) (err error) {
	if r.query, err = url.ParseQuery(r.URL.RawQuery); err != nil {
		return invalid("the query is malformed (%w); percent-encode its values", err)
	}
	for name, values := range r.query {
		switch {
		case len(known) == 0:
			return invalid("there is no parameter %.40q; this route takes none", name)
		case !slices.Contains(known, name):
			return invalid("there is no parameter %.40q; this route takes %s", name, strings.Join(known, ", "))
		case len(values) > 1:
			return invalid("the parameter %s is given %d times", name, len(values))
		}
	}
	return nil
}

func (r *request) number(name string, absent, least, most int) (int, error) {
	text := r.query.Get(name)
	if text == "" {
		return absent, nil
	}
	n, err := strconv.Atoi(text)
	if err != nil || n < least || n > most {
		return 0, invalid("%s must be a whole number from %d to %d, not %.40q", name, least, most, text)
	}
	return n, nil
}

// filter validates and returns the parameter "filter", which may be empty.
func (r *request) filter() (string, error) {
	filter := r.query.Get("filter")
	if filter == "" {
		return "", nil
	}
	if err := mqtt.CheckFilter(filter); err != nil {
		return "", invalid("filter: %w", err)
	}
	if _, rest, shared := mqtt.SplitShared(filter); shared {
		return "", invalid("filter: messages belong to no shared group; write %.100q", rest)
	}
	return filter, nil
}

func (r *request) reply(body any) error { return r.write(http.StatusOK, body) }

// replyLarge is like reply, for a body that may take long to encode.
func (r *request) replyLarge(body any) error {
	return r.replyBuffered("application/json", func(w io.Writer) error { return json.NewEncoder(w).Encode(body) })
}

// replyBuffered runs encode as a step of admin work, and sends the result afterwards, so that a slow client delays no
// other step.
func (r *request) replyBuffered(contentType string, encode func(io.Writer) error) error {
	var body pieces
	if err := adminwork.Do(r.Context(), func() error { return encode(&body) }); err != nil {
		return err
	}
	r.w.Header().Set("Content-Type", contentType)
	_, _ = body.WriteTo(r.w) // fails only if the client has disconnected
	return nil
}

// pieces keeps a copy of each write. A bytes.Buffer doubles as it grows, and so would allocate up to four times the size
// of a large profile.
type pieces struct{ net.Buffers }

func (p *pieces) Write(b []byte) (int, error) {
	p.Buffers = append(p.Buffers, bytes.Clone(b))
	return len(b), nil
}

// write sends a JSON reply. It always returns nil, so that a handler can return its result.
func (r *request) write(status int, body any) error {
	r.w.Header().Set("Content-Type", "application/json")
	r.w.WriteHeader(status)
	_ = json.NewEncoder(r.w).Encode(body) // fails only if the client has disconnected
	return nil
}

// replyEmpty replies with 204 No Content if err is nil, and otherwise returns err.
func (r *request) replyEmpty(err error) error {
	if err == nil {
		r.w.WriteHeader(http.StatusNoContent)
	}
	return err
}

// fail replies with an error. An error that has no status of its own comes from the broker and may
// be temporary, so its status is 503.
func (r *request) fail(err error) {
	status := http.StatusServiceUnavailable
	switch refused, ok := errors.AsType[refusal](err); {
	case ok:
		status = refused.status
	case errors.Is(err, clientadmin.ErrNotFound):
		status = http.StatusNotFound
	case errors.Is(err, clientadmin.ErrConflict):
		status = http.StatusConflict
	case errors.Is(err, context.Canceled) && r.Context().Err() != nil:
		err = context.Cause(r.Context())
	}
	_ = r.write(status, adminapi.Error{Error: err.Error()})
}

// audit logs an action. A failed action is logged too, because it may have taken effect in part.
func (s *Server) audit(r *request, action string, err error, attrs ...slog.Attr) {
	attrs = append([]slog.Attr{slog.String("action", action), slog.String("remote", r.RemoteAddr)}, attrs...)
	if err != nil {
		attrs = append(attrs, slog.String("error", err.Error()))
	}
	s.Logger.LogAttrs(r.Context(), slog.LevelInfo, "admin action", attrs...)
}

// text returns a log attribute for text from a user, cut to 200 bytes.
func text(key, value string) slog.Attr { return asynclog.Text(key, value, 200) }
