//go:build peers

package postgres

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
	"github.com/weirmq/weir/internal/pgtest"
)

func newSink(t *testing.T, config Config) *Sink {
	t.Helper()
	s, err := New(config)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

// open returns a writer for the consumer "c".
func open(t *testing.T, config Config) connector.Writer {
	t.Helper()
	return openSink(t, newSink(t, config), "c")
}

func openSink(t *testing.T, s *Sink, consumerID string) connector.Writer {
	t.Helper()
	w, err := s.Open(t.Context(), consumerID)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(w.Close)
	return w
}

func message(position, id uint64, payload string) core.Delivery {
	m := core.Message{Topic: "a/b", Payload: []byte(payload), QoS: 1}
	return core.Delivery{Message: m, ID: id, Position: position, Time: time.Unix(1_800_000_000, 0)}
}

func write(t *testing.T, w connector.Writer, batch ...core.Delivery) {
	t.Helper()
	if err := w.Write(t.Context(), batch); err != nil {
		t.Fatal(err)
	}
}

func wantRows(t *testing.T, db *pgtest.Server, sql, want string) {
	t.Helper()
	if got := db.Query(sql); got != want {
		t.Errorf("%s:\ngot  %s\nwant %s", sql, got, want)
	}
}

func isRefusal(err error) bool {
	_, ok := errors.AsType[*connector.Refusal](err)
	return ok
}

func wantOutage(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || isRefusal(err) || !strings.Contains(err.Error(), text) {
		t.Errorf("got %T %v, want an outage with %q", err, err, text)
	} else if strings.Contains(err.Error(), pgtest.Password) || strings.Contains(err.Error(), "\n") {
		t.Errorf("the error has the password or a newline: %v", err)
	}
}
