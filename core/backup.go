package core

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/weirmq/weir/core/internal/store"
)

// Backup writes a tar archive of the store to w while the broker keeps running. The archive has everything that was
// acknowledged before the call and is still stored. Only one backup can run at a time. [Broker.Close] ends a backup
// without waiting for w. After an error, the bytes written to w are useless.
func (b *Broker) Backup(ctx context.Context, w io.Writer) error {
	switch err := b.engine.Backup(ctx, w); {
	case errors.Is(err, store.ErrClosed):
		return ErrClosed
	case err != nil:
		return fmt.Errorf("backup: %w", err)
	}
	return nil
}

// Restored describes the archive that [Restore] has read.
type Restored struct {
	// Created is when the backup began.
	Created time.Time
	// Queued counts a message once for each session or shared subscription group that has it queued.
	Sessions, Queued, Retained int64
}

// Restore creates a data folder from an archive that [Broker.Backup] wrote, which may be compressed with gzip. It
// refuses an incomplete archive, and a folder that is in use or already holds a store. After an error, it leaves no
// new store behind. When run as root, it gives the files to the user who owns the folder.
func Restore(archive io.Reader, dataDir string) (Restored, error) {
	if dataDir == "" {
		return Restored{}, errors.New("no data folder is named")
	}
	found, err := store.RestoreBackup(archive, dataDir)
	return Restored(found), err
}
