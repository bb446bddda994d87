package topic

import (
	"iter"
	"sync/atomic"
)

// Entry holds a value in an [Index].
type Entry[T any] struct {
	Value T
	slot  int32
}

// Set holds the values of one filter.
//
// A removal leaves a hole and an addition goes at the end, so no value moves while a reader
// iterates. When the table is full, or consists mostly of holes, it is replaced by a compacted
// copy. Most sets only ever have one value, which is kept in first, and so need no table.
type Set[T any] struct {
	first atomic.Pointer[Entry[T]]
	table atomic.Pointer[table[T]]
}

// inFirst is the slot of an entry that is in Set.first instead of the table.
const inFirst = -1

type table[T any] struct {
	slots []atomic.Pointer[Entry[T]]
	used  atomic.Int32
	live  int32
}

// All iterates over the values. A value that is in the set during the whole iteration is returned
// exactly once. A value that is added or removed meanwhile may or may not be returned.
func (s *Set[T]) All() iter.Seq[*T] {
	return func(yield func(*T) bool) {
		first, slots := s.view()
		if first != nil && !yield(&first.Value) {
			return
		}
		for i := range slots {
			if e := slots[i].Load(); e != nil && !yield(&e.Value) {
				return
			}
		}
	}
}

// view reads first and the table consistently, so that a value that is removed and added again is
// not seen twice.
func (s *Set[T]) view() (first *Entry[T], slots []atomic.Pointer[Entry[T]]) {
	for {
		t := s.table.Load()
		slots = nil
		if t != nil {
			slots = t.slots[:t.used.Load()]
		}
		first = s.first.Load()
		if s.table.Load() == t {
			return first, slots
		}
	}
}

func (s *Set[T]) empty() bool { return s.first.Load() == nil && s.table.Load() == nil }

func (s *Set[T]) add(e *Entry[T]) {
	if s.empty() {
		e.slot = inFirst
		s.first.Store(e)
		return
	}
	t := s.table.Load()
	if t == nil || int(t.used.Load()) == len(t.slots) {
		t = t.compact()
	}
	t.append(e)
	s.table.Store(t)
}

func (s *Set[T]) replace(old, e *Entry[T]) {
	if e.slot = old.slot; e.slot == inFirst {
		s.first.Store(e)
	} else {
		s.table.Load().slots[e.slot].Store(e)
	}
}

func (s *Set[T]) remove(e *Entry[T]) {
	if e.slot == inFirst {
		s.first.Store(nil)
		return
	}
	t := s.table.Load()
	t.slots[e.slot].Store(nil)
	t.live--
	switch {
	case t.live == 0:
		s.table.Store(nil)
	case t.live < t.used.Load()/4:
		s.table.Store(t.compact())
	}
}

func (t *table[T]) append(e *Entry[T]) {
	e.slot = t.used.Load()
	t.slots[e.slot].Store(e)
	t.used.Add(1)
	t.live++
}

// compact returns a copy without holes and with room to grow.
func (t *table[T]) compact() *table[T] {
	fresh := new(table[T])
	if t == nil {
		fresh.slots = make([]atomic.Pointer[Entry[T]], 2)
		return fresh
	}
	fresh.slots = make([]atomic.Pointer[Entry[T]], 2*t.live)
	for i := range t.used.Load() {
		if e := t.slots[i].Load(); e != nil {
			fresh.append(e)
		}
	}
	return fresh
}
