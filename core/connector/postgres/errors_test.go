//go:build peers

package postgres

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/pgtest"
)

// raise is a function that fails with the SQLSTATE that it is given, unless that is "1".
const raise = `CREATE FUNCTION raise(code text) RETURNS int LANGUAGE plpgsql
	AS $$ BEGIN IF code <> '1' THEN RAISE USING ERRCODE = code; END IF; RETURN 1; END $$`

func TestRefusals(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	open(t, Config{URL: db.URL()})
	db.Query(raise + `;
		ALTER TABLE weir_messages ADD CHECK (payload <> 'bad');
		CREATE TABLE parent (n int PRIMARY KEY); INSERT INTO parent VALUES (1);
		CREATE TABLE t (n int REFERENCES parent DEFERRABLE INITIALLY DEFERRED);
		CREATE VIEW small AS SELECT * FROM t WHERE n < 2 WITH CHECK OPTION`)
	for _, c := range []struct{ sql, payload, code string }{
		{"", "bad", "23514"},
		{"INSERT INTO t VALUES (@text::float8)", "warm", "22P02"},
		{"INSERT INTO t VALUES (@text::float8)", "", "22P02"},
		{"INSERT INTO t VALUES (length(@text))", "\xff", "22021"},
		{"INSERT INTO t VALUES (length(@text))", "\x00", "22021"},
		{"INSERT INTO t VALUES (@json::int)", "{", "22P02"},
		{"INSERT INTO t VALUES (@json::int)", strings.Repeat("[", 100_000), "54001"},
		{"INSERT INTO t VALUES (@text::int)", "2", "23503"}, // at COMMIT
		{"INSERT INTO t VALUES ((SELECT generate_series(1, @text::int)))", "2", "21000"},
		{"INSERT INTO small VALUES (@text::int)", "2", "44000"},
		{"INSERT INTO t VALUES (raise(@text))", "P0001", "P0001"},
	} {
		w := open(t, Config{URL: db.URL(), SQL: c.sql})
		good := message(1, 1, "1")
		err := w.Write(t.Context(), []core.Delivery{good, message(2, 2, c.payload), message(3, 3, "1")})
		if !isRefusal(err) || !strings.Contains(err.Error(), c.code) {
			t.Errorf("%s: got %v, want a refusal with %s", c.sql, err, c.code)
		}
		write(t, w, good)
		w.Close()
		wantRows(t, db, `WITH a AS (DELETE FROM t RETURNING 1), b AS (DELETE FROM weir_messages RETURNING 1)
			DELETE FROM weir_positions RETURNING position, (SELECT count(*) FROM a) + (SELECT count(*) FROM b)`, "1|1")
	}
}

func TestOutages(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	db.Query(raise + "; CREATE PROCEDURE commits() LANGUAGE plpgsql AS $$ BEGIN COMMIT; END $$")
	batch := []core.Delivery{message(1, 1, "a")}
	openError := func(config Config) error {
		_, err := newSink(t, config).Open(t.Context(), "c")
		return err
	}

	wantOutage(t, openError(Config{URL: db.URL(), Password: pgtest.Password + "x"}), "password authentication failed")
	wantOutage(t, openError(Config{URL: db.URL(), SQL: "INSERT INTO missing VALUES (@id)"}), `"missing" does not exist`)
	wantOutage(t, openError(Config{URL: db.URL(), SQL: "SELECT 'x'::int"}), "prepare the SQL")
	wantOutage(t, openError(Config{URL: db.URL() + "?default_transaction_read_only=on"}), "read-only")
	wantOutage(t, open(t, Config{URL: db.URL(), SQL: "CALL commits()"}).Write(t.Context(), batch), "invalid transaction termination")

	// No permission, disk full, deadlock, shutdown, and the end of a sequence.
	for _, code := range []string{"42501", "53100", "40P01", "57P01", "2200H"} {
		w := open(t, Config{URL: db.URL(), SQL: "SELECT raise(@text)"})
		wantOutage(t, w.Write(t.Context(), []core.Delivery{message(1, 1, code)}), code)
		w.Close()
	}

	w := open(t, Config{URL: db.URL()})
	db.Query("ALTER TABLE weir_positions ADD CHECK (position = 0)")
	wantOutage(t, w.Write(t.Context(), batch), "update weir_positions")
	w.Close()

	w = open(t, Config{URL: db.URL()})
	db.Query("ALTER TABLE weir_messages ADD site text NOT NULL")
	wantOutage(t, w.Write(t.Context(), batch), `column "site" needs a default`)

	db.Query("ALTER TABLE weir_messages ALTER id TYPE float8, DROP qos, ALTER properties SET NOT NULL")
	err := openError(Config{URL: db.URL()})
	wantOutage(t, err, `column "id" is double precision and must be bigint`)
	wantOutage(t, err, `column "qos" of type smallint is missing`)
	wantOutage(t, err, `column "properties" must allow NULL`)

	db.Query("DROP TABLE weir_messages")
	w = open(t, Config{URL: db.URL()})
	db.Query("DROP TABLE weir_messages")
	wantOutage(t, w.Write(t.Context(), batch), `"weir_messages" does not exist`)
}

func TestAStalledWriteEnds(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	open(t, Config{URL: db.URL()})
	db.Query("ALTER TABLE weir_messages ADD CHECK (pg_sleep(3600)::text = '')")
	// The batch is larger than the sockets' buffers, so the writer stalls while it is still sending.
	batch := []core.Delivery{message(1, 1, ""), message(2, 2, strings.Repeat("x", 16<<20))}
	for _, sql := range []string{"", "INSERT INTO weir_messages (payload) VALUES (@payload)"} {
		s := newSink(t, Config{URL: db.URL(), SQL: sql})
		s.writeTimeout = 100 * time.Millisecond
		wantOutage(t, openSink(t, s, "c").Write(t.Context(), batch), "timeout")

		s.writeTimeout = time.Hour
		w := openSink(t, s, "c")
		ctx, cancel := context.WithCancel(t.Context())
		time.AfterFunc(100*time.Millisecond, cancel)
		if err := w.Write(ctx, batch); !errors.Is(err, context.Canceled) {
			t.Errorf("got %v, want a cancellation", err)
		}
	}
}
