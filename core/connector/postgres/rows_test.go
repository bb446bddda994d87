//go:build peers

package postgres

import (
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/pgtest"
	"github.com/weirmq/weir/internal/testcert"
)

func TestRows(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	full := core.Delivery{
		Message: core.Message{
			Topic: "é//'); DROP TABLE t; --", Payload: []byte("\x00\xff"), QoS: 2, Retain: true,
			Properties: mqtt.Properties{}.AddUser("k", `"v"`),
		},
		ID: 1<<63 - 1, Position: 1, ClientID: "dev", Time: time.Date(2027, 1, 2, 3, 4, 5, 678901000, time.UTC),
	}
	empty := core.Delivery{Message: core.Message{Topic: "t"}, Time: time.Unix(0, 0)}
	const want = `0|1970-01-01 00:00:00+00|t||0|f|\x|NULL` + "\n" +
		`9223372036854775807|2027-01-02 03:04:05.678901+00|é//'); DROP TABLE t; --|dev|2|t|\x00ff|` +
		`{"user_properties": [{"name": "k", "value": "\"v\""}]}`
	url := db.URL() + "?client_encoding=LATIN1"

	for _, sql := range []string{"", "INSERT INTO weir_messages VALUES (@id, @time, @topic, @client_id, @qos, @retain, @payload, @properties)"} {
		w := open(t, Config{URL: url, SQL: sql})
		write(t, w, full, empty)
		wantRows(t, db, "SELECT * FROM weir_messages ORDER BY id", want)

		db.Query("TRUNCATE weir_messages")
		var batch []core.Delivery
		for i := range uint64(8192) {
			batch = append(batch, message(i+2, i, fmt.Sprint(i)))
		}
		write(t, w, batch...)
		write(t, w, message(0, 0, strings.Repeat("x", 17<<20)))
		wantRows(t, db, "SELECT count(*) FILTER (WHERE payload = id::text::bytea), max(length(payload)) FROM weir_messages", "8192|17825792")
		db.Query("TRUNCATE weir_messages, weir_positions")
	}

	db.Query("CREATE TABLE t (levels text[], l1 text, l2 text, l4 text, body text, n int, has bool)")
	w := open(t, Config{URL: url, SQL: `INSERT INTO t
		VALUES (@levels, @level1, @level2, @level4, @text, (@json->>'n')::int, @json @> '{"n": 4}') RETURNING *;`})
	full.Payload = []byte(`{"n":4}`)
	write(t, w, full)
	wantRows(t, db, "SELECT *, levels[1] FROM t", `{é,"","'); DROP TABLE t; --"}|é||NULL|{"n":4}|4|t|é`)
}

func TestSetUp(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t, "synchronous_commit=off")

	s := newSink(t, Config{URL: db.URL()})
	var group sync.WaitGroup
	for i := range 8 {
		group.Go(func() {
			if w, err := s.Open(t.Context(), fmt.Sprint(i)); err != nil {
				t.Errorf("sinks that open at the same moment: %v", err)
			} else {
				w.Close()
			}
		})
	}
	group.Wait()

	db.Query(`CREATE ROLE limited LOGIN PASSWORD 'p'; REVOKE CREATE ON SCHEMA public FROM PUBLIC;
		GRANT INSERT ON weir_messages TO limited; GRANT SELECT, INSERT, UPDATE ON weir_positions TO limited;
		ALTER TABLE weir_messages ADD sync text DEFAULT current_setting('synchronous_commit'), ADD n int GENERATED ALWAYS AS IDENTITY`)
	limited := "postgres://limited:replaced@" + db.Addr() + "/postgres"
	write(t, open(t, Config{URL: limited, Password: "p"}), message(1, 1, ""))
	write(t, open(t, Config{URL: limited + "?synchronous_commit=remote_apply", Password: "p"}), message(2, 2, ""))
	wantRows(t, db, "SELECT sync FROM weir_messages ORDER BY id", "on\nremote_apply")
}

func TestTLS(t *testing.T) {
	t.Parallel()
	db, ca := pgtest.New(t), testcert.NewCA(t, "ca")
	cert := ca.Server()
	db.WriteFile("server.crt", cert.PEM())
	db.WriteFile("server.key", cert.KeyPEM())
	db.Query("ALTER SYSTEM SET ssl = on")
	db.Kill()
	db.Start()

	url := db.URL() + "?sslmode=verify-full&sslrootcert="
	open(t, Config{URL: url + ca.File()})
	wantRows(t, db, "SELECT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) WHERE application_name = 'weir'", "t")
	_, err := newSink(t, Config{URL: url + testcert.NewCA(t, "other").File()}).Open(t.Context(), "c")
	wantOutage(t, err, "unknown authority")
}
