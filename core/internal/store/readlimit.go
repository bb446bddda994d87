package store

import (
	"bytes"
	"errors"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

const (
	// stepKeys is how many keys one step of a read may pass over. The first step of a read whose length is unknown is in a
	// short class, and so has a lower limit.
	stepKeys, firstStepKeys = 1024, 32
	// stepTime is the time after which a step through the retained messages ends.
	stepTime = time.Millisecond
)

// keyLimit bounds the work of an iterator. It counts deleted keys too, which stay in Pebble until a compaction. A single
// call of the iterator could otherwise pass over millions of them.
type keyLimit struct {
	// left is how many more keys the iterator may come to, and seen is how many it has come to.
	left, seen int
	// deadline, unless it is zero, ends the read early if keys are slow to reach, as they are between large values.
	deadline time.Time
	// stoppedAt is the first key that the iterator has not looked at, or nil if the limit has not been reached.
	stoppedAt []byte
}

// iterate calls read with an iterator over the keys from lower up to, but not including, upper. It interrupts read, within a
// call that moves the iterator, when the limit is reached.
//
// Pebble has no such limit, and shows a deleted key only to the callback SkipPoint, which cannot end the iteration. So that
// callback panics. Pebble calls it between two keys and without a lock, so the iterator can still be closed.
func (l *keyLimit) iterate(from pebble.Reader, lower, upper []byte, read func(*pebble.Iterator) error) (err error) {
	iter, err := from.NewIter(&pebble.IterOptions{LowerBound: lower, UpperBound: upper, SkipPoint: l.count})
	if err != nil {
		return err
	}
	defer func() {
		if l.stoppedAt != nil {
			_ = recover() // the panic is that of count
		}
		err = errors.Join(err, iter.Close())
	}()
	return read(iter)
}

func (l *keyLimit) count(key []byte) (skip bool) {
	const keysPerClockCheck = 8
	l.seen++
	if l.left <= 0 || l.seen%keysPerClockCheck == 0 && !l.deadline.IsZero() && time.Now().After(l.deadline) {
		l.stoppedAt = bytes.Clone(key)
		panic(l)
	}
	l.left--
	return false
}

// scan is like the function scan, within the limit.
func (l *keyLimit) scan(from pebble.Reader, lower, upper []byte, visit func(key []byte, value *decoder) bool) error {
	return l.iterate(from, lower, upper, func(iter *pebble.Iterator) error { return visitEach(iter, visit) })
}
