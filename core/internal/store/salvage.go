package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2"
)

// salvager writes the records that an audit accepts into a new store. A nil salvager discards them.
type salvager struct {
	store  *Store
	writes *pebble.Batch
	err    error
}

func (s *salvager) set(key, value []byte) {
	if s != nil && s.err == nil {
		s.err = s.writes.Set(key, value, nil)
		s.commitIfAtLeast(congestionLimit)
	}
}

// setMessage is set for a value that consists of head and a message.
func (s *salvager) setMessage(key, head []byte, m *Message) {
	if s != nil {
		s.set(key, m.appendStored(head))
	}
}

func (s *salvager) delete(key []byte) {
	if s != nil && s.err == nil {
		s.err = s.writes.Delete(key, nil)
		s.commitIfAtLeast(congestionLimit)
	}
}

// commitIfAtLeast commits the pending writes if they have reached size bytes.
func (s *salvager) commitIfAtLeast(size int) {
	if s.err == nil && s.writes.Len() >= size {
		s.err = s.store.guard(func() error { return s.writes.Commit(pebble.Sync) })
		if s.err == nil {
			s.writes.Reset()
		}
	}
}

func (s *salvager) failure() error {
	if s == nil {
		return nil
	}
	return s.err
}

// salvage creates a store in target from the readable records of f, and then checks the new store.
func (f folder) salvage(ctx context.Context, target folder) (Report, error) {
	s, err := target.openOffline()
	if err != nil {
		return Report{}, err
	}
	to := &salvager{store: s, writes: s.db.NewBatch()}
	found, err := f.examine(ctx, noLimits, to)
	if err == nil {
		to.commitIfAtLeast(0)
	}
	if cmp.Or(to.err, err) == nil && found.replica {
		err = s.guard(s.convertReplica)
	}
	if err := cmp.Or(to.err, err, s.closeFiles()); err != nil {
		return found, err
	}
	copied, err := target.examine(ctx, noLimits, nil)
	if err == nil && len(copied.Problems) > 0 {
		err = fmt.Errorf("the new store does not read back as it was written: %w", &copied.Problems[0])
	}
	return found, err
}

// checkSalvage returns an error unless f has a database, and dir is an empty or missing folder outside f.
func (f folder) checkSalvage(dir string) error {
	if info, err := os.Stat(f.path(dbName)); errors.Is(err, fs.ErrNotExist) || err == nil && !info.IsDir() {
		return fmt.Errorf("it has no %s/, so there is nothing to salvage", dbName)
	}
	existing := dir // only the part of the path that exists can contain symbolic links
	for !pathExists(existing) && filepath.Dir(existing) != existing {
		existing = filepath.Dir(existing)
	}
	if strings.HasPrefix(string(lockedPathOf(existing))+"/", string(lockedPathOf(f.dir))+"/") {
		return fmt.Errorf("%s is inside the data folder, which must stay as it is; name a folder outside it", dir)
	}
	entries, err := os.ReadDir(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	for _, entry := range entries {
		// Allow the lost+found of a new file system, and the files that a killed salvage leaves.
		if !slices.Contains([]string{"lost+found", lockName, restoreName}, entry.Name()) {
			return fmt.Errorf("%s is not empty; name a new folder to salvage into", dir)
		}
	}
	return nil
}

func pathExists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
