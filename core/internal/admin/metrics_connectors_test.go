package admin_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/weirmq/weir/internal/consumertest"
	"github.com/weirmq/weir/internal/mqtttest"
)

func (w *world) metrics() string {
	w.t.Helper()
	return string(w.expect(200, "GET /metrics", "").body)
}

// serves checks that the metrics have a line for each pattern.
func (w *world) serves(patterns ...string) {
	w.t.Helper()
	text := w.metrics()
	for _, pattern := range patterns {
		if !hasLine(text, pattern) {
			w.t.Errorf("the metrics have no line %s", pattern)
		}
	}
}

func (w *world) servesNo(parts ...string) {
	w.t.Helper()
	text := w.metrics()
	for _, part := range parts {
		if strings.Contains(text, part) {
			w.t.Errorf("the metrics have %s", part)
		}
	}
}

func TestConnectorMetrics(t *testing.T) {
	w, config := start(t, setup{}), consumertest.Config("db")
	config.MaxBacklog = 50_000
	db, old := consumertest.Start(t, w.broker, config), w.connector("old")
	w.connector("idle")
	for range 3 {
		db.Queue("db/1", "x")
		db.AckNext()
	}
	db.Park("db/2", "x", "refused")
	db.Queue("db/3", "x")
	db.Queue("db/4", "x")
	db.Report(errors.New("its-error"))
	old.Close()
	old.Queue("old/1", "x")

	w.serves(
		`weir_connector_info{connector="db",kind="http"} 1`, `weir_connector_up{connector="db"} 0`, `weir_connector_up{connector="idle"} 1`,
		`weir_connector_backlog_messages{connector="db"} 2`, `weir_connector_backlog_limit_bytes{connector="db"} 50000`,
		`weir_connector_parked_messages{connector="db"} 1`, `weir_connector_messages_delivered_total{connector="db"} 3`,
		`weir_connector_last_error_timestamp_seconds{connector="db"} *e+09`, `weir_connector_oldest_message_age_seconds{connector="idle"} 0`,
		`weir_connector_backlog_messages{connector="old"} 1`,
	)
	w.servesNo(`weir_connector_up{connector="old"}`, `last_error_timestamp_seconds{connector="idle"}`, "its-error", consumertest.Target)
	mqtttest.Eventually(t, "the oldest message has an age", func() bool {
		return hasLine(w.metrics(), `weir_connector_oldest_message_age_seconds{connector="db"} *.*`)
	})
	problems, err := promlint.New(strings.NewReader(w.metrics())).Lint()
	must(t, err)
	same(t, "problems", len(problems), 0)
}
