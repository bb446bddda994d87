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

// A snapshot is a series of length-prefixed keys and values, which holds every key of a replica. An empty key ends it.

// maxSnapshotField is larger than the largest value, which holds a packet of the maximum size.
const maxSnapshotField = 1 << 29

// WriteSnapshot writes the replica's contents as of one commit. Any goroutine may call it.
func (r *Replica) WriteSnapshot(to io.Writer) error {
	w := bufio.NewWriterSize(to, 256<<10)
	var head []byte
	var writeErr error
	err := scan(r.s.db, nil, nil, func(key []byte, value *decoder) bool {
		head = appendInts(appendBytes(head[:0], key), uint64(len(value.b)))
		_, writeErr = w.Write(head)
		if writeErr == nil {
			_, writeErr = w.Write(value.b)
		}
		return writeErr == nil
	})
	if err != nil || writeErr != nil {
		return errors.Join(err, writeErr)
	}
	return errors.Join(w.WriteByte(0), w.Flush())
}

// Install replaces the replica's contents with a snapshot. The cluster's rows are written last, in one commit. So
// after an interrupted Install the replica has none of those rows and counts as empty: install again, or call Clear.
func (r *Replica) Install(snapshot io.Reader) error {
	if err := r.Clear(); err != nil {
		return err
	}
	from, data, rows := bufio.NewReaderSize(snapshot, 256<<10), r.s.newBatch(nil), r.s.newBatch(nil)
	defer data.writes.Close()
	defer rows.writes.Close()
	for {
		key, value, err := readPair(from)
		switch {
		case err != nil:
			return fmt.Errorf("the snapshot broke off: %w", err)
		case len(key) == 0:
			return r.s.guardOrFail(func() error { return errors.Join(data.sync(), rows.sync(), r.reload()) })
		case key[0] == clusterSpace:
			rows.set(key, value)
		default:
			data.set(key, value)
		}
		if data.writes.Len() > congestionLimit {
			if err := r.s.guardOrFail(data.sync); err != nil {
				return err
			}
		}
	}
}

// sync commits and syncs writes that were made directly, not by applying records.
func (b *batch) sync() error {
	b.flush(pebble.Sync)
	return b.err
}

// Clear empties the replica. It deletes the cluster's rows first, in one commit, for the reason given at Install.
func (r *Replica) Clear() error {
	return r.s.guardOrFail(func() error {
		return errors.Join(r.s.deleteAll([]byte{clusterSpace}, []byte{clusterSpace + 1}, math.MaxInt), r.s.deleteAll(nil, nil, congestionLimit), r.reload())
	})
}

// deleteAll deletes a range of keys, in commits of about the given size.
func (s *Store) deleteAll(lower, upper []byte, size int) error {
	b := s.newBatch(nil)
	defer b.writes.Close()
	err := scan(s.db, lower, upper, func(key []byte, _ *decoder) bool {
		b.delete(append(b.key[:0], key...))
		return b.writes.Len() < size || b.sync() == nil
	})
	return errors.Join(err, b.sync())
}

func (r *Replica) reload() error {
	err := r.s.loadState()
	r.b.logged, r.b.sweepTo = r.s.state.counters, 0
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
