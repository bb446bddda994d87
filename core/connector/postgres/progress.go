package postgres

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/weirmq/weir/core"
)

// progress is a consumer's row in weir_positions. It changes in the same transaction as the rows that it stands for.
type progress struct {
	// position is that of the last stored message that was written.
	position uint64
	// maxID is the highest id of any stored message that was written. When a broker is restored from a backup, it gives
	// positions out a second time, and only the higher ids tell the new messages from those that were written.
	maxID uint64
}

// unwritten returns the messages that have yet to be written, and the progress after they are.
func (p progress) unwritten(batch []core.Delivery) (messages []*core.Delivery, next progress) {
	messages, next = make([]*core.Delivery, 0, len(batch)), p
	for i := range batch {
		d := &batch[i]
		// A message that is not stored must not raise maxID. It may overtake older messages in the backlog, which would
		// then be skipped after a restore.
		if d.Position != 0 {
			if d.Position <= p.position && d.ID <= p.maxID {
				continue
			}
			next = progress{position: d.Position, maxID: max(next.maxID, d.ID)}
		}
		messages = append(messages, d)
	}
	return messages, next
}

const (
	positionColumns = `consumer_id text PRIMARY KEY, position bigint NOT NULL, max_id bigint NOT NULL`
	insertPosition  = `INSERT INTO weir_positions (consumer_id, position, max_id) VALUES ($1, 0, 0) ON CONFLICT (consumer_id) DO NOTHING`
	selectPosition  = `SELECT position, max_id FROM weir_positions WHERE consumer_id = $1`
	swapPosition    = `UPDATE weir_positions SET position = $2, max_id = $3 WHERE consumer_id = $1 AND position = $4 AND max_id = $5`
)

// errPositionMoved ends a writer whose progress is out of date. The other writer is either another node of the cluster, or
// an earlier connection whose commit took effect after this writer had read the position.
var errPositionMoved = errors.New("another writer has changed this sink's row in weir_positions")

// loadProgress makes the table and the consumer's row if they are missing, and reads the row.
func (w *writer) loadProgress(ctx context.Context) error {
	if err := createIfMissing(ctx, w.conn, "weir_positions", positionColumns); err != nil {
		return err
	}
	if err := query(ctx, w.conn, insertPosition, w.consumerID).Err; err != nil {
		return fmt.Errorf("insert into weir_positions: %w", err)
	}
	var err error
	w.written, err = w.readProgress(ctx)
	return err
}

func (w *writer) readProgress(ctx context.Context) (progress, error) {
	result := query(ctx, w.conn, selectPosition, w.consumerID)
	if result.Err != nil {
		return progress{}, fmt.Errorf("read weir_positions: %w", result.Err)
	}
	if len(result.Rows) != 1 {
		return progress{}, errPositionMoved
	}
	position, positionErr := strconv.ParseUint(string(result.Rows[0][0]), 10, 64)
	maxID, idErr := strconv.ParseUint(string(result.Rows[0][1]), 10, 64)
	if positionErr != nil || idErr != nil {
		return progress{}, errors.New("read weir_positions: position and max_id must be integers that are not negative")
	}
	return progress{position, maxID}, nil
}

// checkProgress returns an error unless the row is as this writer last saw it.
func (w *writer) checkProgress(ctx context.Context) error {
	current, err := w.readProgress(ctx)
	if err == nil && current != w.written {
		return errPositionMoved
	}
	return err
}

// swapProgress sets the row to next, provided that the row is as this writer last saw it.
func (w *writer) swapProgress(ctx context.Context, next progress) error {
	decimal := func(n uint64) string { return strconv.FormatUint(n, 10) }
	result := query(ctx, w.conn, swapPosition, w.consumerID,
		decimal(next.position), decimal(next.maxID), decimal(w.written.position), decimal(w.written.maxID))
	if result.Err != nil {
		return fmt.Errorf("update weir_positions: %w", result.Err)
	}
	if result.CommandTag.RowsAffected() != 1 {
		return errPositionMoved
	}
	return nil
}
