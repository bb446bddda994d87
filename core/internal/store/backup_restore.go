package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/weirmq/weir/internal/backupfile"
)

// RestoredBackup describes a restored backup. It must have the same fields as core.Restored.
type RestoredBackup struct {
	Created                    time.Time
	Sessions, Queued, Retained int64
}

// RestoreBackup creates a store in dir from an archive. If it fails, it leaves no part of the new store in dir.
func RestoreBackup(archive io.Reader, dir string) (found RestoredBackup, err error) {
	err = buildStore(dir, func(b storeBuilder) error {
		manifest, err := backupfile.Read(archive, b.unpack)
		if err != nil {
			return err
		}
		if found, err = b.staged().prepareRestored(); err != nil {
			if problem, ok := errors.AsType[*Problem](err); ok {
				err = problem // drop the advice to check a folder that is about to be removed
			}
			return fmt.Errorf("the archive is whole, but the store in it cannot be read: %w", err)
		}
		found.Created = manifest.Created
		return nil
	})
	return found, err
}

func (b storeBuilder) unpack(name string, content io.Reader) error {
	file, err := b.root.OpenFile(filepath.Join(restoreName, name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(file, content)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil || name != formatName {
		return err
	}
	// Check the format at once, since the rest of an archive from a newer release may be unreadable.
	_, err = b.staged().readFormat()
	return err
}

// prepareRestored checks all of an unpacked store, and opens it as a broker would. It marks the packet ids of inbound
// QoS 2 messages as received before the backup, and converts a replica to a single broker's store.
func (f folder) prepareRestored() (RestoredBackup, error) {
	found, err := f.examine(context.Background(), noLimits, nil)
	if err != nil {
		return RestoredBackup{}, err
	}
	if found.fatal != nil {
		return RestoredBackup{}, found.fatal
	}
	format, err := f.readFormat()
	if err == nil {
		err = f.writeFormat(storeFormat{version: format.version}) // the backup may be that of a cluster node
	}
	if err != nil {
		return RestoredBackup{}, err
	}
	s, err := f.openOffline()
	if err != nil {
		return RestoredBackup{}, err
	}
	var received receivedKeys
	if err = s.Restore(&received); err == nil {
		err = s.guard(func() error { return received.markBeforeBackup(s.db.NewBatch()) })
	}
	if err == nil && found.replica {
		err = s.guard(s.convertReplica)
	}
	contents := RestoredBackup{Sessions: found.Sessions, Queued: found.Queued, Retained: found.Retained}
	return contents, errors.Join(err, s.closeFiles()) // not Close, which leaves a failed store open
}

// beforeBackup is the value of a receivedRow whose packet id the client may have released since.
var beforeBackup = []byte{1}

// receivedKeys is a Restorer that collects the key of every receivedRow.
type receivedKeys [][]byte

func (*receivedKeys) RestoreGroup(Group, Position) {}
func (*receivedKeys) RestoreWill(Will)             {}

func (keys *receivedKeys) RestoreSession(s *StoredSession) {
	for _, id := range s.Received {
		*keys = append(*keys, receivedKey(nil, s.Queue, id))
	}
}

func (keys *receivedKeys) markBeforeBackup(b *pebble.Batch) (err error) {
	for _, key := range *keys {
		err = errors.Join(err, b.Set(key, beforeBackup, nil))
	}
	return errors.Join(err, b.Commit(pebble.Sync), b.Close())
}
