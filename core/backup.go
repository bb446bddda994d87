package core

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/weirmq/weir/core/internal/store"
)

// Backup writes a tar archive of the store to w, while the broker goes on. It has all that was
// acknowledged before the call and is still stored. One backup runs at a time. [Broker.Close] ends
// it, and does not wait for w. After an error, what was written is of no use.
func (b *Broker) Backup(ctx context.Context, w io.Writer) error {
	switch err := b.engine.Backup(ctx, w); {
	case errors.Is(err, store.ErrClosed):
		return ErrClosed
	case err != nil:
		return fmt.Errorf("backup: %w", err)
	}
	return nil
}

// Restored is what [Restore] found in an archive.
type Restored struct {
	// Created is when the backup began.
	Created time.Time
	// Queued counts a message once for each session or shared group that has it.
	Sessions, Queued, Retained int64
}

// Restore makes a data folder from an archive of [Broker.Backup], which may be compressed with
// gzip. It refuses a folder that is in use or holds a store, and an archive that is not whole, and
// then leaves no store behind. Called by root, it gives the files to the folder's owner.
func Restore(archive io.Reader, dataDir string) (Restored, error) {
	if dataDir == "" {
		return Restored{}, errors.New("no data folder is named")
	}
	found, err := store.RestoreBackup(archive, dataDir)
	return Restored(found), err
}
