package store

import (
	"errors"
	"strings"

	"github.com/cockroachdb/pebble/v2"
)

// Browse visits one level of the tree of retained topics: the names that begin with prefix, in order, starting at
// from, until visit returns false. A subtree is visited once, with a nil message and a name that ends in "/". A
// message is valid only during its visit.
func (s *Store) Browse(prefix, from string, visit func(name string, m *Message) bool) (err error) {
	lower := textKey(nil, retainedSpace, prefix)
	iter, err := s.db.NewIter(&pebble.IterOptions{LowerBound: lower, UpperBound: textKey(nil, retainedSpace, prefix+"\xff")})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, iter.Close()) }()
	for ok := iter.SeekGE(textKey(nil, retainedSpace, max(from, prefix))); ok; {
		name := string(iter.Key()[1:])
		if level, _, branch := strings.Cut(name[len(prefix):], "/"); branch {
			name = prefix + level + "/"
			ok = visit(name, nil) && iter.SeekGE(textKey(nil, retainedSpace, name+"\xff"))
			continue
		}
		d := decoder{b: iter.Value()}
		m := d.retainedValue().Message
		if err := errors.Join(iter.Error(), d.check(iter.Key())); err != nil {
			return err
		}
		ok = visit(name, m) && iter.Next()
	}
	return nil
}
