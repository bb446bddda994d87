package postgres

import (
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/weirmq/weir/core"
)

// copyForm fills weir_messages with COPY in binary format.
type copyForm struct {
	// sql begins the transaction and the COPY.
	sql string
}

func (f *copyForm) setUp(ctx context.Context, conn *pgconn.PgConn) error {
	var names, definitions []string
	for _, c := range columns {
		names = append(names, c.name)
		definitions = append(definitions, c.name+" "+c.sqlType.name)
	}
	f.sql = "BEGIN; COPY weir_messages (" + strings.Join(names, ", ") + ") FROM STDIN (FORMAT binary)"
	// The table has no primary key, since two brokers may share it and give out the same id.
	if err := createIfMissing(ctx, conn, "weir_messages", strings.Join(definitions, ", ")); err != nil {
		return err
	}
	return f.check(ctx, conn)
}

// selectColumns lists each column's name, the OID and name of its type, whether it is NOT NULL, and whether it has a default.
const selectColumns = `SELECT attname, atttypid, format_type(atttypid, atttypmod), attnotnull, atthasdef OR attidentity <> ''
	FROM pg_attribute WHERE attrelid = 'weir_messages'::regclass AND attnum > 0 AND NOT attisdropped`

// check compares the table with columns. In a table of another shape, COPY would either misread the binary values, or
// fail as it does for a wrong row, and then every message would be parked.
func (f *copyForm) check(ctx context.Context, conn *pgconn.PgConn) error {
	result := query(ctx, conn, selectColumns)
	if result.Err != nil {
		return fmt.Errorf("read the columns of weir_messages: %w", result.Err)
	}
	var problems []string
	missing := slices.Clone(columns)
	for _, row := range result.Rows {
		name, oid, typeName := string(row[0]), string(row[1]), string(row[2])
		notNull, hasDefault := string(row[3]) == "t", string(row[4]) == "t"
		i := slices.IndexFunc(missing, func(c field) bool { return c.name == name })
		if i < 0 {
			if notNull && !hasDefault {
				problems = append(problems, fmt.Sprintf("column %q needs a default", name))
			}
			continue
		}
		if want := missing[i].sqlType; oid != strconv.Itoa(int(want.oid)) {
			problems = append(problems, fmt.Sprintf("column %q is %s and must be %s", name, typeName, want.name))
		} else if name == "properties" && notNull {
			problems = append(problems, `column "properties" must allow NULL`)
		}
		missing = slices.Delete(missing, i, i+1)
	}
	for _, c := range missing {
		problems = append(problems, fmt.Sprintf("column %q of type %s is missing", c.name, c.sqlType.name))
	}
	if problems != nil {
		return fmt.Errorf("table weir_messages has another shape: %s; alter the table, or give the sink its own SQL", strings.Join(problems, ", "))
	}
	return nil
}

func (f *copyForm) insert(ctx context.Context, conn *pgconn.PgConn, messages []*core.Delivery) error {
	_, err := conn.CopyFrom(ctx, newCopyReader(messages), f.sql)
	return err
}

const (
	// copyHeader is the format's signature, followed by no flags and an empty extension area.
	copyHeader  = "PGCOPY\n\xff\r\n\x00" + "\x00\x00\x00\x00" + "\x00\x00\x00\x00"
	copyTrailer = "\xff\xff"
)

// copyReader encodes messages as they are read, so that the server works on the first rows while the rest are encoded.
type copyReader struct {
	// messages are those that are not encoded yet.
	messages []*core.Delivery
	// unread is the rest of the header or of the current row. row is the buffer for one row at a time.
	unread, row []byte
}

// newCopyReader needs at least one message.
func newCopyReader(messages []*core.Delivery) *copyReader {
	return &copyReader{messages: messages, unread: []byte(copyHeader)}
}

func (r *copyReader) Read(p []byte) (n int, err error) {
	for n < len(p) {
		if len(r.unread) == 0 {
			if len(r.messages) == 0 {
				return n, io.EOF
			}
			r.encodeRow()
		}
		copied := copy(p[n:], r.unread)
		r.unread = r.unread[copied:]
		n += copied
	}
	return n, nil
}

func (r *copyReader) encodeRow() {
	r.row = binary.BigEndian.AppendUint16(r.row[:0], uint16(len(columns)))
	for i := range columns {
		r.row = columns[i].encode(r.row, r.messages[0])
	}
	if r.messages = r.messages[1:]; len(r.messages) == 0 {
		r.row = append(r.row, copyTrailer...)
	}
	r.unread = r.row
}
