package postgres

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
)

// form is a way to turn messages into rows: either COPY into weir_messages, or the user's statement.
type form interface {
	// setUp is called once for a connection.
	setUp(ctx context.Context, conn *pgconn.PgConn) error
	// insert begins a transaction and writes the messages in it, in one round trip.
	insert(ctx context.Context, conn *pgconn.PgConn, messages []*core.Delivery) error
	// check returns an error if the schema has changed so that no message fits.
	check(ctx context.Context, conn *pgconn.PgConn) error
}

// writer is one connection. Between calls it has no open transaction, unless a call has reported an outage.
type writer struct {
	sink       *Sink
	conn       *pgconn.PgConn
	form       form
	consumerID string
	// written is the consumer's row in weir_positions, as this writer last saw it.
	written progress
}

// sessionSettings makes a commit wait for the disk, and keeps a stronger setting such as remote_apply. It also makes the
// server end a transaction that a failed node has left open, since that transaction may lock the row in weir_positions.
const sessionSettings = `SELECT
	set_config('synchronous_commit', replace(current_setting('synchronous_commit'), 'off', 'on'), false),
	set_config('idle_in_transaction_session_timeout', '30s', false)`

func (w *writer) setUp(ctx context.Context) error {
	if err := w.conn.Exec(ctx, sessionSettings).Close(); err != nil {
		return fmt.Errorf("set up the session: %w", err)
	}
	if err := w.form.setUp(ctx, w.conn); err != nil {
		return err
	}
	return w.loadProgress(ctx)
}

func (w *writer) Write(ctx context.Context, batch []core.Delivery) error {
	messages, next := w.written.unwritten(batch)
	if len(messages) == 0 {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, w.sink.writeTimeout)
	defer cancel()
	if err := w.form.insert(ctx, w.conn, messages); err != nil {
		return w.classify(ctx, err)
	}
	// The position is updated last, so that a node that freezes while it sends rows holds no lock on the position.
	if err := w.swapProgress(ctx, next); err != nil {
		return err
	}
	if err := w.conn.Exec(ctx, "COMMIT").Close(); err != nil {
		return w.classify(ctx, err) // deferred constraints are checked here
	}
	w.written = next
	return nil
}

// classify turns an error of the transaction into a refusal if a message has caused it. It then leaves the connection
// ready for the next batch.
func (w *writer) classify(ctx context.Context, cause error) error {
	// When ctx ends during COPY, pgconn only reports that the socket is closed.
	switch err := ctx.Err(); {
	case errors.Is(err, context.DeadlineExceeded):
		return fmt.Errorf("write rows: timeout after %v", w.sink.writeTimeout)
	case err != nil:
		return err
	case !isCausedByRow(cause):
		return fmt.Errorf("write rows: %w", cause)
	}
	if w.conn.TxStatus() != 'I' {
		if err := w.conn.Exec(ctx, "ROLLBACK").Close(); err != nil {
			return fmt.Errorf("roll back: %w", err)
		}
	}
	// A message also violates a unique constraint if another writer has just written that same message.
	if err := w.checkProgress(ctx); err != nil {
		return err
	}
	if err := w.form.check(ctx, w.conn); err != nil {
		return err
	}
	return &connector.Refusal{Cause: cause}
}

// rowErrors holds the SQLSTATE codes, and the classes of codes, that the values of a row cause.
// The list of all codes is appendix A of PostgreSQL's manual.
var rowErrors = []string{
	"20",    // case not found
	"21",    // cardinality violation
	"22",    // data exception, such as a failed cast
	"23",    // integrity constraint violation
	"44",    // WITH CHECK OPTION violation
	"54000", // program limit exceeded, such as a value that is too large for an index
	"54001", // statement too complex, such as JSON that is nested too deeply
	"P0",    // PL/pgSQL: RAISE EXCEPTION, ASSERT, and INTO STRICT with no row or several
}

func isCausedByRow(err error) bool {
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	switch {
	case !ok || pgErr.TableName == "weir_positions":
		return false
	case pgErr.Code == "2200H": // a sequence has run out
		return false
	case pgErr.Routine == "GetNewTransactionId" || pgErr.Routine == "GetNewMultiXactId":
		return false // the server uses 54000 when it stops all writes to avoid wraparound
	}
	for _, prefix := range rowErrors {
		if strings.HasPrefix(pgErr.Code, prefix) {
			return true
		}
	}
	return false
}

func (w *writer) Ping(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, w.sink.connectTimeout)
	defer cancel()
	if err := w.conn.Ping(ctx); err != nil {
		return fmt.Errorf("ping: %w", err)
	}
	return nil
}

func (w *writer) Close() {
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	w.conn.Close(ctx)
	// After a timeout, pgconn would keep the socket for 15 s more, and the server would keep the transaction.
	w.conn.Conn().Close()
}
