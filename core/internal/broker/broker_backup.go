package broker

import (
	"context"
	"io"
)

// Backup writes an archive of the store. It may be called at any time: Close ends it, with
// store.ErrClosed, and does not wait for w.
func (b *Broker) Backup(ctx context.Context, w io.Writer) error {
	if err := b.replication.CatchUp(ctx); err != nil {
		return err
	}
	return b.store.Backup(ctx, w)
}
