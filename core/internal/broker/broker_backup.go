package broker

import (
	"context"
	"io"
)

// Backup writes an archive of the store to w. It may be called at any time. If the broker is closed meanwhile, Backup
// returns store.ErrClosed, and Close does not wait for a blocked write to w.
func (b *Broker) Backup(ctx context.Context, w io.Writer) error {
	if err := b.replication.CatchUp(ctx); err != nil {
		return err
	}
	return b.store.Backup(ctx, w)
}
