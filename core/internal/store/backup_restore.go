package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/internal/backupfile"
)

// Contents mirrors core.Restored, field for field.
type Contents struct {
	Created                    time.Time
	Sessions, Queued, Retained int64
}

// restoration fills a data folder. All happens in restoreName until db/ is moved out of it: Open
// takes a folder without db/ as new, and completes one without FORMAT.
type restoration struct {
	folder
	// root keeps the work inside the folder, whatever links its owner may have put there.
	root *os.Root
}

// RestoreBackup makes a store in dir from an archive. If it fails, dir has no more of a store than before.
func RestoreBackup(archive io.Reader, dir string) (found Contents, err error) {
	r := restoration{folder: folder{vfs.Default, dir}}
	_, missing := os.Lstat(dir)
	if info, err := os.Lstat(r.path(lockName)); err == nil && !info.Mode().IsRegular() {
		return found, fmt.Errorf("data folder %s: its %s is not a plain file; remove that", dir, lockName)
	}
	lock, err := r.lock()
	if err != nil {
		return found, fmt.Errorf("data folder %s: %w", dir, err)
	}
	defer lock.Close()
	if r.root, err = os.OpenRoot(dir); err != nil {
		return found, err
	}
	defer r.root.Close()
	if err := errors.Join(r.handOver(lockName), r.checkVacant()); err != nil {
		return found, fmt.Errorf("data folder %s: %w", dir, err)
	}
	found, err = r.restore(archive)
	if err = errors.Join(err, r.root.RemoveAll(restoreName)); err != nil && missing != nil {
		_, _ = r.root.Remove(lockName), os.Remove(dir) // unless it has more by now
	}
	return found, err
}

func (r restoration) checkVacant() error {
	for _, name := range []string{formatName, dbName} {
		switch _, err := r.root.Lstat(name); {
		case err == nil:
			return fmt.Errorf("it already holds a store; move %s and %s/ out of it, or name another folder", formatName, dbName)
		case !errors.Is(err, fs.ErrNotExist):
			return err
		}
	}
	return nil
}

func (r restoration) restore(archive io.Reader) (found Contents, err error) {
	if err := errors.Join(r.root.RemoveAll(restoreName), r.root.MkdirAll(filepath.Join(restoreName, dbName), 0o700)); err != nil {
		return found, err
	}
	manifest, err := backupfile.Read(archive, r.unpack)
	if err != nil {
		return found, err
	}
	if found, err = survey(r.path(restoreName)); err != nil {
		return found, fmt.Errorf("the archive is whole, but the store in it cannot be read: %w", err)
	}
	found.Created = manifest.Created
	if err := errors.Join(r.handOver(restoreName), r.sync(r.path(filepath.Join(restoreName, dbName)))); err != nil {
		return found, err
	}
	for _, name := range []string{dbName, formatName} {
		if err := errors.Join(r.root.Rename(filepath.Join(restoreName, name), name), r.sync(r.dir)); err != nil {
			return found, err
		}
	}
	return found, nil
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
	_, err = folder{r.fs, r.path(restoreName)}.checkFormat()
	return err
}

// handOver gives what root has made to the owner of the data folder, who will run the broker.
func (r restoration) handOver(name string) error {
	info, err := r.root.Stat(".")
	if err != nil {
		return err
	}
	owner, ok := info.Sys().(*syscall.Stat_t)
	if !ok || owner.Uid == 0 || os.Geteuid() != 0 {
		return nil
	}
	return fs.WalkDir(r.root.FS(), name, func(path string, _ fs.DirEntry, err error) error {
		if err != nil {
			return err
		}
		return r.root.Lchown(path, int(owner.Uid), int(owner.Gid))
	})
}

// survey opens a store as a broker would, reads all of it, and marks the received ids as doubtful.
func survey(dir string) (Contents, error) {
	s, err := Open(Options{Dir: dir, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return Contents{}, err
	}
	t := &tally{Contents: Contents{Retained: s.Retained()}}
	if err = t.countQueued(s); err == nil {
		err = s.Restore(t)
	}
	if err == nil {
		err = s.guard(func() error { return t.doubt(s.db.NewBatch()) })
	}
	return t.Contents, errors.Join(err, s.release()) // Close would leave a failed store open
}

type tally struct {
	Contents
	received [][]byte // keys
}

func (t *tally) RestoreGroup(Group, Position) {}
func (t *tally) RestoreWill(Will)             {}

func (t *tally) RestoreSession(s *StoredSession) {
	t.Sessions++
	for _, id := range s.Received {
		t.received = append(t.received, receivedKey(nil, s.Queue, id))
	}
}

func (t *tally) doubt(b *pebble.Batch) (err error) {
	for _, key := range t.received {
		err = errors.Join(err, b.Set(key, []byte{1}, nil))
	}
	return errors.Join(err, b.Commit(pebble.Sync), b.Close())
}

// countQueued passes over every key, so that Pebble checks every block.
func (t *tally) countQueued(s *Store) error {
	return scan(s.db, nil, nil, func(key []byte, d *decoder) bool {
		if len(key) > 0 && key[0] == entrySpace && s.state.queues[QueueID(keyID(key))] != nil && !d.entry(key).Released {
			t.Queued++
		}
		return true
	})
}
