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

// Contents mirrors core.Restored, field for field.
type Contents struct {
	Created                    time.Time
	Sessions, Queued, Retained int64
}

// RestoreBackup makes a store in dir from an archive. If it fails, dir has no more of a store than before.
func RestoreBackup(archive io.Reader, dir string) (found Contents, err error) {
	err = buildStore(dir, func(r restoration) error {
		manifest, err := backupfile.Read(archive, r.unpack)
		if err != nil {
			return err
		}
		if found, err = r.staged().survey(); err != nil {
			if problem, ok := errors.AsType[*Problem](err); ok {
				err = problem // without advice on a folder that is about to go
			}
			return fmt.Errorf("the archive is whole, but the store in it cannot be read: %w", err)
		}
		found.Created = manifest.Created
		return nil
	})
	return found, err
}

func (r restoration) unpack(name string, content io.Reader) error {
	file, err := r.root.OpenFile(filepath.Join(restoreName, name), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = io.Copy(file, content)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil || name != formatName {
		return err
	}
	// A newer release's archive may differ in all that follows.
	_, err = r.staged().checkFormat()
	return err
}

// survey reads all of a store, opens it as a broker would, and marks the received ids as doubtful.
func (f folder) survey() (Contents, error) {
	found, err := f.examine(context.Background(), noLimits, nil)
	if err != nil {
		return Contents{}, err
	}
	if found.fatal != nil {
		return Contents{}, found.fatal
	}
	if err := f.writeFormat(""); err != nil { // it may be a replica's
		return Contents{}, err
	}
	s, err := f.openOffline()
	if err != nil {
		return Contents{}, err
	}
	var received receivedKeys
	if err = s.Restore(&received); err == nil {
		err = s.guard(func() error { return received.doubt(s.db.NewBatch()) })
	}
	if err == nil && found.replica {
		err = s.guard(s.detach)
	}
	contents := Contents{Sessions: found.Sessions, Queued: found.Queued, Retained: found.Retained}
	return contents, errors.Join(err, s.release()) // Close would leave a failed store open
}

// doubtful is the value of a received id that its client may have released.
var doubtful = []byte{1}

type receivedKeys [][]byte

func (*receivedKeys) RestoreGroup(Group, Position) {}
func (*receivedKeys) RestoreWill(Will)             {}

func (keys *receivedKeys) RestoreSession(s *StoredSession) {
	for _, id := range s.Received {
		*keys = append(*keys, receivedKey(nil, s.Queue, id))
	}
}

func (keys *receivedKeys) doubt(b *pebble.Batch) (err error) {
	for _, key := range *keys {
		err = errors.Join(err, b.Set(key, doubtful, nil))
	}
	return errors.Join(err, b.Commit(pebble.Sync), b.Close())
}
