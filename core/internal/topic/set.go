package topic

import (
	"iter"
	"sync/atomic"
)

// Entry is a value's place in an [Index].
type Entry[T any] struct {
	Value T
	slot  int32
}

// Set is the values under one filter.
//
// A removal leaves a hole and an addition goes at the end, so no value moves under a
// reader. When the slots are full, or mostly holes, a copy takes their place. Most sets
// never have a second value, and so need no table.
type Set[T any] struct {
	first atomic.Pointer[Entry[T]]
	table atomic.Pointer[table[T]]
}

// inFirst is the slot of an entry that is not in the table.
const inFirst = -1

type table[T any] struct {
	slots []atomic.Pointer[Entry[T]]
	used  atomic.Int32
	live  int32
}

// All returns every value that is in the set throughout the iteration, once, and perhaps
// some that are added or removed meanwhile.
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

// view reads both parts as of one moment, so that a value which leaves and comes back is not seen twice.
func (s *Set[T]) view() (first *Entry[T], slots []atomic.Pointer[Entry[T]]) {
	for {
		t := s.table.Load()
		if slots = nil; t != nil {
			slots = t.slots[:t.used.Load()]
		}
		if first = s.first.Load(); s.table.Load() == t {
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
	switch t.live--; {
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
