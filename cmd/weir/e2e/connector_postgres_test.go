//go:build peers

package e2e

import (
	"encoding/hex"
	"fmt"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/pgtest"
)

// postgresURL returns the URL of pgtest's database, as it is reached at an address.
func postgresURL(address string) string {
	return "postgres://weir:" + pgtest.Password + "@" + address + "/postgres"
}

// createMessages makes the table of the default form, with one more column that records the order of the rows.
const createMessages = `CREATE TABLE weir_messages (
	id bigint, time timestamptz, topic text, client_id text, qos smallint, retain boolean, payload bytea, properties jsonb, arrival bigserial)`

// checkExactlyOnce checks the rows of the table that createMessages has made.
func (l *connectorLoad) checkExactlyOnce(db *pgtest.Server) {
	l.t.Helper()
	var records []sinkRecord
	for row := range strings.Lines(db.Query(`SELECT concat_ws(' ', id, topic, qos), encode(payload, 'hex') FROM weir_messages ORDER BY arrival`)) {
		head, payload, _ := strings.Cut(strings.TrimSpace(row), "|")
		var r sinkRecord
		_, err := fmt.Sscan(head, &r.id, &r.topic, &r.qos)
		Must(l.t, err)
		r.payload, err = hex.DecodeString(payload)
		Must(l.t, err)
		records = append(records, r)
	}
	if repeats := l.checkRecords(records); repeats > 0 {
		l.t.Errorf("%d rows are duplicates", repeats)
	}
}

func TestPostgresSinkUnderFaults(t *testing.T) {
	t.Parallel()
	const insert = "INSERT INTO weir_messages (id, topic, qos, payload) VALUES (@id, @topic, @qos, @payload)"
	for name, line := range map[string]string{"default": "", "sql": keyLine("sql", insert)} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			db := pgtest.New(t, "fsync=on", "recovery_init_sync_method=syncfs")
			db.Query(createMessages)
			link := startProxy(t, db.Addr())
			w := startWeir(t, sinkSection("db", postgresURL(link.address), line))
			l := newConnectorLoad(t)
			l.publishAt([]endpoint{w.endpoint}, 1, 2)
			l.injectFaults(link, killWeir(w), killWeir(w), func() {
				db.Kill()
				db.Start()
			})
			awaitBacklog(w.Server, "db", 0)
			l.checkExactlyOnce(db)
			w.expectParked()
		})
	}
}

func TestPostgresSinkParksOnlyWhatCanNeverBeWritten(t *testing.T) {
	t.Parallel()
	db, password := pgtest.New(t), tempFile(t, "password", "wrong\n")
	const insert = "INSERT INTO readings (sensor, value) VALUES (@level2, @text::integer)"
	url := "postgres://weir@" + db.Addr() + "/postgres"
	w := startWeir(t, sinkSection("typed", url, keyLine("password_file", password), keyLine("sql", insert))+sinkSection("plain", db.URL()))
	p := w.connect("p")
	p.Publish("t/a", "1", 1)
	w.awaitConnectorLines(1, "typed", logDown, "password authentication failed")

	WriteFile(t, password, pgtest.Password+"\n")
	w.RunCommand("reload").Expect(0)
	w.awaitConnectorLines(1, "typed", logDown, `readings\" does not exist`)
	p.Publish("t/b", "2", 1)
	w.expectParked()

	p.Publish("t/c", "three", 1)
	p.Publish("t/d", "4", 1)
	const createReadings = "CREATE TABLE readings (sensor text, value integer, arrival serial)"
	readings := func() string {
		return db.Query("SELECT string_agg(sensor || '=' || value, ' ' ORDER BY arrival) FROM readings")
	}
	db.Query(createReadings)
	awaitText(t, "the rows", "a=1 b=2 d=4", readings)
	w.expectParked("invalid input syntax for type integer")

	// The table also goes missing while the sink is connected.
	db.Query("DROP TABLE readings")
	p.Publish("t/e", "5", 1)
	w.awaitConnectorLines(2, "typed", logDown, `readings\" does not exist`)
	db.Query(createReadings)
	awaitText(t, "the rows", "e=5", readings)
	w.expectParked(`"topic":"t/c"`)

	awaitBacklog(w.Server, "plain", 0)
	awaitText(t, "the other sink's rows", "1 2 three 4 5", func() string {
		return db.Query("SELECT string_agg(convert_from(payload, 'UTF8'), ' ' ORDER BY id) FROM weir_messages")
	})
	if strings.Contains(w.Log(), pgtest.Password) {
		t.Error("the log has the password")
	}
}
