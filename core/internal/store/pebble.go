package store

import (
	"errors"

	"github.com/cockroachdb/pebble/v2"
)

// get calls read with the value of key, if the key exists.
func get(from pebble.Reader, key []byte, read func(*decoder)) (found bool, err error) {
	value, closer, err := from.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return false, nil
	}
	if err != nil {
		return false, err
	}
	d := decoder{b: value}
	read(&d)
	return true, errors.Join(d.check(key), closer.Close())
}

// scan visits the keys from lower up to, but not including, upper, until visit returns false.
func scan(from pebble.Reader, lower, upper []byte, visit func(key []byte, value *decoder) bool) error {
	iter, err := from.NewIter(&pebble.IterOptions{LowerBound: lower, UpperBound: upper})
	if err != nil {
		return err
	}
	return errors.Join(visitEach(iter, visit), iter.Close())
}

// visitEach is the loop of scan. Closing the iterator returns any error in reading.
func visitEach(iter *pebble.Iterator, visit func(key []byte, value *decoder) bool) error {
	var d decoder
	for ok := iter.First(); ok; ok = iter.Next() {
		d = decoder{b: iter.Value()}
		more := iter.Error() == nil && visit(iter.Key(), &d)
		if err := d.check(iter.Key()); err != nil || !more {
			return err
		}
	}
	return nil
}

// syncPebble returns once all that has been written to Pebble is on disk.
func (s *Store) syncPebble() error { return s.db.LogData(nil, pebble.Sync) }
