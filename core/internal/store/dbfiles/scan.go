package dbfiles

import (
	"bytes"
	"cmp"
	"container/heap"
	"math"
	"slices"
)

// item is one version of a key.
type item struct {
	key, value []byte
	seq        uint64
	deleted    bool
	file       string
}

// compare orders items by key, and the versions of one key from newest to oldest.
func (i item) compare(other item) int {
	return cmp.Or(bytes.Compare(i.key, other.key), cmp.Compare(other.seq, i.seq))
}

// cursor holds the next items of one table, or all items of the logs.
type cursor struct {
	items  []item
	number uint64
	table  *table
	// waiting is set until the scan reaches the table's first key. Until then the table is closed, so that few are
	// open at a time, and items holds one placeholder.
	waiting bool
}

type cursors []*cursor

func (h cursors) Len() int      { return len(h) }
func (h cursors) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *cursors) Push(any)     { panic("a scan only loses cursors") }
func (h *cursors) Pop() any     { *h = (*h)[:len(*h)-1]; return nil }

// Less prefers the newer file if two versions have the same sequence number, which happens when a compaction has set
// both to zero.
func (h cursors) Less(i, j int) bool {
	return cmp.Or(h[i].items[0].compare(h[j].items[0]), cmp.Compare(h[j].number, h[i].number)) < 0
}

// Changes are writes that are newer than all in the database. A nil value stands for a deletion.
type Changes struct {
	File   string
	Values map[string][]byte
}

// Scan visits the newest readable version of each key, in key order, and skips deleted keys. If there are no
// problems, these are the keys that Pebble would find after it has been given the later changes. Scan loads the logs into memory.
func (f *Files) Scan(later Changes, visit func(file string, key, value []byte) error) error {
	h, err := f.cursors(later)
	defer func() {
		for _, c := range h {
			if c.table != nil {
				c.table.close()
			}
		}
	}()
	heap.Init(&h)
	for last := (*item)(nil); err == nil && len(h) > 0; {
		c := h[0]
		if next := &c.items[0]; !c.waiting && (last == nil || !bytes.Equal(next.key, last.key)) {
			last = next
			if !next.deleted {
				err = visit(next.file, next.key, next.value)
			}
		}
		if err == nil {
			err = f.advance(c)
		}
		if len(c.items) > 0 {
			heap.Fix(&h, 0)
		} else {
			heap.Pop(&h)
		}
	}
	return err
}

func (f *Files) advance(c *cursor) (err error) {
	c.items = c.items[1:]
	if c.waiting {
		c.waiting = false
		c.table, err = f.openTable(c.number)
	}
	if len(c.items) == 0 && c.table != nil {
		c.items = c.table.next()
		if c.items == nil {
			c.table.close()
		}
	}
	return err
}

func (f *Files) cursors(later Changes) (h cursors, err error) {
	tables, logs := f.liveTables(), f.liveLogs()
	if f.manifestUnreliable {
		tables, logs = f.tables, f.logs
	}
	for _, number := range tables {
		t, err := f.openTable(number)
		if err != nil {
			return nil, err
		}
		if items := t.next(); items != nil {
			h = append(h, &cursor{items: []item{{key: items[0].key, seq: math.MaxUint64}}, number: number, waiting: true})
		}
		t.close()
	}
	logged, err := f.loadLogs(logs)
	for key, value := range later.Values {
		logged = append(logged, item{key: []byte(key), value: value, seq: math.MaxUint64 - 1, deleted: value == nil, file: later.File})
	}
	slices.SortFunc(logged, item.compare)
	if len(logged) > 0 {
		h = append(h, &cursor{items: logged})
	}
	return h, err
}

func (f *Files) loadLogs(logs []uint64) (items []item, err error) {
	for _, number := range logs {
		name := logName(number)
		_, _, err := f.readLog(number, func(b logBatch) {
			// Batches after a record that a crash has torn were never acknowledged, and Pebble skips them too.
			if !b.afterBreak || f.damagedLogs[number] || number < f.manifest.firstLog {
				b.repr = bytes.Clone(b.repr)
				b.each(func(i item) {
					i.file = name
					items = append(items, i)
				})
			}
		})
		if err != nil {
			return nil, err
		}
	}
	return items, nil
}
