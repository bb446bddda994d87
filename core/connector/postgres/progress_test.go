//go:build peers

package postgres

import (
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/pgtest"
)

const payloads = "SELECT string_agg(encode(payload, 'escape'), '' ORDER BY payload) FROM weir_messages"

func TestExactlyOnce(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	config := Config{URL: db.URL()}
	a, b, c := message(1, 11, "a"), message(2, 10, "b"), message(3, 12, "c")

	w := open(t, config)
	write(t, w, a, b)
	wantRows(t, db, "SELECT * FROM weir_positions", "c|2|11")
	db.Kill()
	wantOutage(t, w.Ping(t.Context()), "ping")
	_, err := newSink(t, config).Open(t.Context(), "c")
	wantOutage(t, err, "connection refused")
	db.Start()

	w = open(t, config)
	write(t, w, a)
	write(t, w, b, c, message(0, 5, "u"))
	wantRows(t, db, payloads, "abcu")

	// After a restore, positions 2 and 3 are given to new messages, and one that is not stored overtakes them.
	w = open(t, config)
	write(t, w, message(0, 30, "v"))
	write(t, w, a, message(2, 21, "d"))
	write(t, w, message(3, 20, "e"))
	wantRows(t, db, payloads, "abcdeuv")
	wantRows(t, db, "SELECT * FROM weir_positions", "c|3|21")

	write(t, openSink(t, newSink(t, config), "another consumer"), a)
	wantRows(t, db, payloads, "aabcdeuv")
	if err := w.Ping(t.Context()); err != nil {
		t.Error(err)
	}
}

func TestAStaleWriterIsFenced(t *testing.T) {
	t.Parallel()
	db := pgtest.New(t)
	config := Config{URL: db.URL()}
	current, stale, staleWithIndex := open(t, config), open(t, config), open(t, config)
	batch := []core.Delivery{message(1, 1, "a")}
	write(t, current, batch...)

	wantOutage(t, stale.Write(t.Context(), batch), "another writer")
	stale.Close()
	wantRows(t, db, payloads, "a")

	// The index rejects the row before the position is compared, and yet the message must not be parked.
	db.Query("CREATE UNIQUE INDEX ON weir_messages (id)")
	wantOutage(t, staleWithIndex.Write(t.Context(), batch), "another writer")
}
