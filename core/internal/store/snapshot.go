package store

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/cockroachdb/pebble/v2"
)

// A snapshot is all the keys of a replica with their values, each behind its length, and then an empty key.

// maxSnapshotField is above the largest value, which has the largest packet in it.
const maxSnapshotField = 1 << 29

// WriteSnapshot writes the replica as it is at one commit. Any goroutine may call it.
func (r *Replica) WriteSnapshot(to io.Writer) error {
	w := bufio.NewWriterSize(to, 256<<10)
	var head []byte
	var failed error
	err := scan(r.s.db, nil, nil, func(key []byte, value *decoder) bool {
		head = appendInts(appendBytes(head[:0], key), uint64(len(value.b)))
		if _, failed = w.Write(head); failed == nil {
			_, failed = w.Write(value.b)
		}
		return failed == nil
	})
	if err != nil || failed != nil {
		return errors.Join(err, failed)
	}
	return errors.Join(w.WriteByte(0), w.Flush())
}

// Install replaces all that the replica holds by a snapshot. The owner's rows come last, in one commit, so a replica
// in which an installation was cut short has none, and is as good as empty: install again, or call Clear.
func (r *Replica) Install(snapshot io.Reader) error {
	if err := r.Clear(); err != nil {
		return err
	}
	from, data, rows := bufio.NewReaderSize(snapshot, 256<<10), r.s.newBatch(), r.s.newBatch()
	defer data.writes.Close()
	defer rows.writes.Close()
	data.follow()
	rows.follow()
	for {
		key, value, err := readPair(from)
		switch {
		case err != nil:
			return fmt.Errorf("the snapshot broke off: %w", err)
		case len(key) == 0:
			return r.s.guarded(func() error { return errors.Join(data.flush(), rows.flush(), r.reload()) })
		case key[0] == clusterSpace:
			rows.set(key, value)
		default:
			data.set(key, value)
		}
		if data.writes.Len() > congestion {
			if err := r.s.guarded(data.flush); err != nil {
				return err
			}
		}
	}
}

// flush commits writes that no record has made.
func (b *batch) flush() error {
	if b.err == nil {
		b.err = b.writes.Commit(pebble.Sync)
	}
	b.writes.Reset()
	b.follow()
	return b.err
}

// Clear empties the replica. The owner's rows go first, in one commit.
func (r *Replica) Clear() error {
	return r.s.guarded(func() error {
		return errors.Join(r.s.deleteAll([]byte{clusterSpace}, []byte{clusterSpace + 1}, math.MaxInt), r.s.deleteAll(nil, nil, congestion), r.reload())
	})
}

// deleteAll deletes a range of keys, in commits of about the given size.
func (s *Store) deleteAll(lower, upper []byte, size int) error {
	b := s.newBatch()
	defer b.writes.Close()
	b.follow()
	err := scan(s.db, lower, upper, func(key []byte, _ *decoder) bool {
		b.delete(append(b.key[:0], key...))
		return b.writes.Len() < size || b.flush() == nil
	})
	return errors.Join(err, b.flush())
}

func (r *Replica) reload() error {
	err := r.s.loadState()
	r.b.saved, r.b.sweepTo = r.s.state.counters, 0
	return err
}

func readPair(from *bufio.Reader) (key, value []byte, err error) {
	if key, err = readField(from); err == nil && len(key) > 0 {
		value, err = readField(from)
	}
	return key, value, err
}

func readField(from *bufio.Reader) ([]byte, error) {
	size, err := binary.ReadUvarint(from)
	if err != nil {
		return nil, err
	}
	if size > maxSnapshotField {
		return nil, fmt.Errorf("a field declares %d bytes", size)
	}
	field := make([]byte, size)
	_, err = io.ReadFull(from, field)
	return field, err
}
