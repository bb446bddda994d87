package postgres

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5/pgconn"
)

// query runs one of this package's own statements. The arguments and the results are in text format.
func query(ctx context.Context, conn *pgconn.PgConn, sql string, args ...string) *pgconn.Result {
	values := make([][]byte, len(args))
	for i, arg := range args {
		values[i] = []byte(arg)
	}
	return conn.ExecParams(ctx, sql, values, nil, nil, nil).Read()
}

// createIfMissing makes a table unless the search path has it. CREATE TABLE IF NOT EXISTS would not do: it needs the
// CREATE privilege even if the table exists, and it fails if another session makes the table at the same moment.
func createIfMissing(ctx context.Context, conn *pgconn.PgConn, table, columns string) error {
	const lookUp = "SELECT WHERE to_regclass($1) IS NOT NULL"
	found := query(ctx, conn, lookUp, table)
	if found.Err != nil {
		return fmt.Errorf("look for %s: %w", table, found.Err)
	}
	if len(found.Rows) > 0 {
		return nil
	}
	err := conn.Exec(ctx, "CREATE TABLE "+table+" ("+columns+")").Close()
	if err != nil && len(query(ctx, conn, lookUp, table).Rows) == 0 {
		return fmt.Errorf("create %s: %w", table, err)
	}
	return nil
}
