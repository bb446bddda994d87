package cluster

import (
	"slices"

	"github.com/weirmq/weir/core/internal/store"
)

// entryKind is the first field of an entry of the log.
type entryKind uint64

const (
	// joinEntry begins a term of a node, and ends its last. Its number is chosen by chance, so that a repeat is known.
	joinEntry entryKind = 1
	// endEntry ends the term of the node in its body. A node that leaves ends its own.
	endEntry entryKind = 2
	// batchEntry has a batch of a node's records, or a piece of one.
	batchEntry entryKind = 3
)

// entry is one message in the log, or of those relayed. In the log, any may be there twice, since its sender tries until it hears of a commit.
type entry struct {
	kind entryKind
	node string
	// epoch is the sequence number of the node's joinEntry. What it sends in a term that has ended is void.
	epoch uint64
	// number counts the batches of a term, and piece the pieces of one. For relayed messages, number is
	// their place in their stream, and after the entry that they follow.
	number, after, piece uint64
	last                 bool
	body                 []byte
}

func (e *entry) append(f store.Fields) store.Fields {
	f = slices.Grow(f, 64+len(e.node)+len(e.body))
	return append(f.Ints(uint64(e.kind)).Text(e.node).Ints(e.epoch, e.number, e.after, e.piece).Bool(e.last), e.body...)
}

func decodeEntry(b []byte) (entry, error) {
	r := store.NewReader(b)
	e := entry{entryKind(r.Int()), r.Text(), r.Int(), r.Int(), r.Int(), r.Int(), r.Bool(), r.Rest()}
	if e.kind < joinEntry || e.kind > batchEntry {
		r.Fail()
	}
	return e, r.Err()
}

// pieceSize leaves room for an entry's other fields.
const pieceSize = MaxMessage - 1024

// assembly is the pieces so far of a node's batch.
type assembly struct {
	entry
	began uint64 // the sequence number of the first
}

// assemblies has at most one for each node.
type assemblies map[string]*assembly

// add takes the entry at seq, and reports whether it ends a batch of which all pieces have come. It then has the whole body.
func (all assemblies) add(e *entry, seq uint64) bool {
	a := all[e.node]
	switch {
	case e.piece == 0 && e.last:
		delete(all, e.node)
		return true
	case a != nil && a.epoch == e.epoch && a.number == e.number && e.piece <= a.piece: // a repeat
		return false
	case e.piece == 0:
		all[e.node] = &assembly{*e, seq}
		return false
	case a == nil || a.epoch != e.epoch || a.number != e.number || a.piece+1 != e.piece:
		return false
	}
	a.piece, a.body = e.piece, append(a.body, e.body...)
	if e.last {
		delete(all, e.node)
		e.body = a.body
	}
	return e.last
}

// resumeAt returns where reading must begin, to get what is unfinished after the entry at applied.
func (all assemblies) resumeAt(applied uint64) uint64 {
	from := applied + 1
	for _, a := range all {
		from = min(from, a.began)
	}
	return from
}
