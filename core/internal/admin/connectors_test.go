package admin_test

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/consumertest"
)

func (w *world) connector(name string) *consumertest.Connector {
	w.t.Helper()
	return consumertest.Start(w.t, w.broker, consumertest.Config(name))
}

// connectors summarizes the list of connectors.
func (w *world) connectors() string {
	w.t.Helper()
	var all []string
	for _, c := range fetch[adminapi.ConnectorList](w, "GET /api/v1/connectors").Connectors {
		all = append(all, fmt.Sprintf("%s %s backlog=%d parked=%d", c.Name, c.State, c.Backlog, c.Parked))
	}
	return strings.Join(all, "; ")
}

// parked pages through a connector's parked messages. The pairs are further parameters.
func (w *world) parked(name string, pairs ...string) (all []adminapi.Parked) {
	w.t.Helper()
	for from := uint64(0); ; {
		page := fetch[adminapi.ParkedPage](w, "GET /api/v1/connector/parked"+query(append(pairs, "name", name, "from", fmt.Sprint(from))...))
		all = append(all, page.Messages...)
		if from = page.Next; from == 0 {
			return all
		}
	}
}

func TestListingAndDeletingConnectors(t *testing.T) {
	w := start(t, setup{})
	same(t, "no connectors", string(w.expect(200, "GET /api/v1/connectors", "").body), `{"connectors":[]}`+"\n")
	w.connector("up")
	down, old := w.connector("down"), w.connector("old")
	down.Queue("down/1", "x")
	down.Report(errors.New(hostile[3]))
	old.Park("old/1", "x", "refused")
	old.Queue("old/2", "x")
	old.Close()
	same(t, "connectors", w.connectors(), "down down backlog=1 parked=0; old stopped backlog=1 parked=1; up up backlog=0 parked=0")
	c := fetch[adminapi.ConnectorList](w, "GET /api/v1/connectors").Connectors[0]
	if c.Kind != "http" || c.Target != consumertest.Target || c.Filters[0] != "down/#" || c.BacklogBytes == 0 || c.LastError.Cause != hostile[3] {
		t.Errorf("%+v", c)
	}

	w.refused(409, "DELETE /api/v1/client"+query("id", "$connector/old"), "", `"weir connectors delete old"`)
	w.refused(409, "DELETE /api/v1/connector?name=down", "", "is in the configuration")
	w.expect(204, "DELETE /api/v1/connector?name=old", "")
	w.refused(404, "DELETE /api/v1/connector?name=old", "", `no connector "old"`)
	same(t, "the rest", w.connectors(), "down down backlog=1 parked=0; up up backlog=0 parked=0")
	w.logged(`*msg="admin action" action=delete_connector remote=127.0.0.1:* connector=old`)
}

func TestListingRetryingAndDroppingParkedMessages(t *testing.T) {
	w := start(t, setup{})
	db := w.connector("db")
	same(t, "none", string(w.expect(200, "GET /api/v1/connector/parked?name=db", "").body), `{"messages":[]}`+"\n")
	for i := range 5 {
		db.Park(fmt.Sprint("db/", i+1), fmt.Sprint("payload ", i+1), hostile[i])
	}
	all := w.parked("db", "limit", "2", "max_payload", "3")
	same(t, "parked", len(all), 5)
	for i, p := range all {
		if p.Number != uint64(i+1) || p.Topic != fmt.Sprint("db/", i+1) || p.Cause != hostile[i] || p.Payload != (adminapi.Payload{Payload: "pay", Size: 9, Truncated: true}) {
			t.Errorf("%+v", p)
		}
	}

	const retry, drop = "POST /api/v1/connector/parked/retry?name=db&number=", "DELETE /api/v1/connector/parked?name=db&number="
	for _, line := range []string{retry, drop} {
		w.refused(400, line, "", "number is missing")
		for _, wrong := range []string{"0", "-1", "ALL", "1,2"} {
			w.refused(400, line+wrong, "", "from 1, or all")
		}
		w.refused(404, line+"6", "", "no parked message 6")
		w.refused(404, strings.Replace(line, "db", "other", 1)+"all", "", `no connector "other"`)
	}
	w.refused(400, "GET /api/v1/connector/parked?name=db&from=-1", "", "whole number")
	w.refused(404, "GET /api/v1/connector/parked?name=other", "", `no connector "other"`)

	same(t, "retried", fetch[adminapi.ParkedCount](w, retry+"2").Count, 1)
	same(t, "the retried message", db.AckNext(), "payload 2")
	same(t, "dropped", fetch[adminapi.ParkedCount](w, drop+"4").Count, 1)
	same(t, "the rest", fetch[adminapi.ParkedCount](w, drop+"all").Count, 3)
	same(t, "of none", fetch[adminapi.ParkedCount](w, retry+"all").Count, 0)
	same(t, "connectors", w.connectors(), "db up backlog=0 parked=0")
	w.logged(`*action=retry_parked remote=127.0.0.1:* connector=db number=2 count=1`)
	w.logged(`*action=drop_parked remote=127.0.0.1:* connector=db number=all count=3`)
}

func TestARetryThatStopsSaysHowFarItGot(t *testing.T) {
	w, config := start(t, setup{}), consumertest.Config("db")
	config.MaxBacklog = 25_000
	db := consumertest.Start(t, w.broker, config)
	for range 3 {
		db.Park("db/1", strings.Repeat("x", 10_000), "refused")
	}
	w.refused(409, "POST /api/v1/connector/parked/retry?name=db&number=all", "", "retried 2 of the parked messages, and then stopped: the backlog has no room")
	same(t, "connectors", w.connectors(), "db up backlog=2 parked=1")
	w.logged(`*action=retry_parked * count=2 error=*`)
}

func TestATraceFollowsAMessageIntoAConnector(t *testing.T) {
	w := start(t, setup{})
	db := w.connector("db")
	db.Queue("db/not/traced", "0") // it fills the window, so that the next messages have to wait
	lines := bufio.NewScanner(w.open("GET /api/v1/trace" + query("filter", "db/+")))
	db.Queue("db/good", "1")
	db.Queue("db/bad", "2")
	db.AckNext()
	db.AckNext()
	db.ParkNext("refused")
	var steps []string
	for e := (adminapi.TraceEvent{}); e.Step != adminapi.StepParked && lines.Scan(); {
		if len(lines.Bytes()) == 0 {
			t.Fatalf("the trace is idle after %q", steps)
		}
		fits(t, spec(t).Components.Schemas["TraceEvent"], lines.Bytes())
		e = adminapi.TraceEvent{}
		must(t, json.Unmarshal(lines.Bytes(), &e))
		if e.Client == "$connector/db" {
			steps = append(steps, fmt.Sprint(e.Step, " ", e.Topic))
		}
	}
	same(t, "steps", strings.Join(steps, ", "), "queued db/good, queued db/bad, delivered db/good, acknowledged db/good, delivered db/bad, parked db/bad")
}
