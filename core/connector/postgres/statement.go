package postgres

import (
	"context"
	"encoding/binary"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/weirmq/weir/core"
)

// statementForm runs the user's statement for each message.
type statementForm struct {
	*statement
	prepared *pgconn.StatementDescription
}

// setUp gives the parameters their types. Otherwise the server would infer a type from a cast such as @text::float8, and
// would read the payload's bytes as a binary number.
func (f *statementForm) setUp(ctx context.Context, conn *pgconn.PgConn) (err error) {
	oids := make([]uint32, len(f.parameters))
	for i, p := range f.parameters {
		oids[i] = p.oid
	}
	if f.prepared, err = conn.Prepare(ctx, "weir_statement", f.sql, oids); err != nil {
		return fmt.Errorf("prepare the SQL: %w", err)
	}
	return nil
}

// check has nothing to do, since the server analyzes a prepared statement again when its tables change.
func (f *statementForm) check(context.Context, *pgconn.PgConn) error { return nil }

func (f *statementForm) insert(ctx context.Context, conn *pgconn.PgConn, messages []*core.Delivery) error {
	var pipeline pgconn.Batch
	pipeline.ExecParams("BEGIN", nil, nil, nil, nil)
	allBinary := []int16{1}
	values := make([][]byte, len(f.parameters))
	buffers := make([][]byte, len(f.parameters))
	for _, d := range messages {
		for i, p := range f.parameters {
			buffers[i] = p.encode(buffers[i][:0], d)
			// pgconn sends a nil slice as NULL, and an empty slice as an empty value.
			if values[i] = buffers[i][4:]; binary.BigEndian.Uint32(buffers[i]) == nullLength {
				values[i] = nil
			}
		}
		pipeline.ExecStatement(f.prepared, values, allBinary, nil) // copies the values
	}
	return conn.ExecBatch(ctx, &pipeline).Close()
}
