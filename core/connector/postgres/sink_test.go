package postgres

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/weirmq/weir/core"
)

func TestWrongSettings(t *testing.T) {
	const url = "postgres://127.0.0.1/iot"
	for _, c := range []struct {
		config Config
		want   string
	}{
		{Config{}, "URL: must begin with postgres://"},
		{Config{URL: "host=localhost password=hunter2"}, "URL: must begin with postgres://"},
		{Config{URL: "postgres://u:x@hunter2@localhost/iot"}, "%40"},
		{Config{URL: "postgres://u:1/hunter2@localhost/iot"}, "%2F"},
		{Config{URL: "postgres://u:hunter2%zz@localhost/iot"}, "URL: is not of the form"},
		{Config{URL: url + "?password=x&hunter2"}, "URL: is not of the form"},
		{Config{URL: "postgres://u:hunter2/iot"}, "URL: invalid port"},
		{Config{URL: "postgres://u:hunter2@localhost/iot?sslmode=yes"}, "sslmode is invalid"},
		{Config{URL: url, SQL: "SELECT @topics"}, "SQL: there is no parameter @topics"},
		{Config{URL: url, SQL: "SELECT @level0"}, "@client_id, @qos"},
		{Config{URL: url, SQL: "SELECT $1"}, "SQL: has $1, but parameters go by name: the parameters are @id"},
		{Config{URL: url, SQL: "/* INSERT */ commit"}, "SQL: must begin with one of INSERT"},
		{Config{URL: url, SQL: " -- nothing"}, "SQL: must begin with one of INSERT"},
		{Config{URL: url, SQL: "SELECT 1; COMMIT"}, "SQL: must be one statement"},
		{Config{URL: url, SQL: "SELECT 'a"}, "not closed"},
		{Config{URL: url, SQL: "SELECT $a$ $b$"}, "not closed"},
		{Config{URL: url, SQL: "SELECT /* /* */"}, "not closed"},
		{Config{URL: url, SQL: "SELECT \x00"}, "NUL"},
	} {
		_, err := New(c.config)
		if _, ok := errors.AsType[*core.SettingError](err); !ok || !strings.Contains(err.Error(), c.want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%+v: got %v, want a SettingError with %q and no password", c.config, err, c.want)
		}
	}
}

func TestDescribeHasNoSecret(t *testing.T) {
	s, err := New(Config{URL: "postgresql://u:hunter2@127.0.0.1:1,[::1]:2/iot?password=hunter2&sslpassword=hunter2"})
	if err != nil {
		t.Fatal(err)
	}
	if _, target := s.Describe(); target != "postgres://127.0.0.1:1,[::1]:2/iot" {
		t.Errorf("the target is %s", target)
	}
}

func TestParametersAreFoundOnlyInCode(t *testing.T) {
	const unchanged = `SELECT '@id;''$1', E'\'@id', "@id", $$@id$$, $a$ $$ $1 $a$, a$1, a @> b, a <@ b, a@@id /* /* */ @id */; -- @id`
	for sql, want := range map[string]string{
		unchanged:                           unchanged,
		"select@id,@level12,@id,@levels[1]": "select $1, $2, $1, $3[1]",
		`SELECT '\',@json@>@properties`:     `SELECT '\', $1@> $2`,
		"-- it's\nSELECT t<@time":           "-- it's\nSELECT t< $1",
	} {
		if s, err := parseStatement(sql); err != nil || s.sql != want {
			t.Errorf("%s: got %+v, %v; want %s", sql, s, err, want)
		}
	}
}

func TestWraparoundIsNotTheFaultOfARow(t *testing.T) {
	for routine, want := range map[string]bool{"GetNewTransactionId": false, "index_form_tuple": true} {
		if got := isCausedByRow(&pgconn.PgError{Code: "54000", Routine: routine}); got != want {
			t.Errorf("54000 from %s: got %v", routine, got)
		}
	}
}

func TestCopyDoesNotAllocateForEachRow(t *testing.T) {
	messages, _ := progress{}.unwritten(make([]core.Delivery, 1000))
	if n := testing.AllocsPerRun(5, func() { _, _ = io.Copy(io.Discard, newCopyReader(messages)) }); n > 20 {
		t.Errorf("1,000 rows take %v allocations", n)
	}
}

func TestOpenGivesUpOnASilentServer(t *testing.T) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	s, err := New(Config{URL: "postgres://u@" + l.Addr().String() + "/iot"})
	if err != nil {
		t.Fatal(err)
	}
	s.connectTimeout = 20 * time.Millisecond
	if _, err := s.Open(t.Context(), "c"); err == nil || !strings.Contains(err.Error(), "timeout") {
		t.Errorf("got %v, want a timeout", err)
	}
	s.connectTimeout = time.Hour
	ctx, cancel := context.WithCancel(t.Context())
	time.AfterFunc(20*time.Millisecond, cancel)
	if _, err := s.Open(ctx, "c"); err == nil || !strings.Contains(err.Error(), "canceled") {
		t.Errorf("got %v, want a cancellation", err)
	}
}
