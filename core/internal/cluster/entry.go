package cluster

import (
	"slices"

	"github.com/weirmq/weir/core/internal/store"
)

// entryKind is the first field of an entry of the log.
type entryKind uint64

const (
	// joinEntry begins a new epoch of a node, and ends the node's previous epoch. Its number is random, so that a
	// duplicate of the entry can be recognized. Its body has the node's feature level.
	joinEntry entryKind = 1
	// endEntry ends the epoch of the node that its body names. A node that shuts down names itself.
	endEntry entryKind = 2
	// batchEntry holds a batch of records from a node's journal, or one piece of a large batch.
	batchEntry entryKind = 3
)

// entry is one entry of the log. A frame of relayed messages is sent in the same format.
//
// Any entry may be in the log more than once, because its sender repeats it until the transport confirms the commit.
type entry struct {
	kind entryKind
	// node is the name of the sender.
	node string
	// epoch is the sequence number of the sender's joinEntry. An entry of the log is ignored if that epoch has ended.
	epoch uint64
	// In the log, number counts the batches of an epoch. In a relay frame, number is the stream offset at which the
	// frame ends, and after is the log entry that the receiver must apply before it delivers the frame. piece counts
	// the pieces of a batch or a frame from 0.
	number, after, piece uint64
	// last is set on the final piece.
	last bool
	body []byte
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

// pieceSize is the largest body of one entry. It leaves room within MaxMessage for the entry's other fields.
const pieceSize = MaxMessage - 1024

// assembly is a batch or a frame of which only some pieces have arrived. Its body is those pieces, joined.
type assembly struct {
	entry
	// firstSeq is the sequence number of the first piece in the log.
	firstSeq uint64
}

// assemblies holds the incomplete batches or frames by the name of their sender, which has at most one at a time.
type assemblies map[string]*assembly

// add takes the piece e, whose sequence number is seq, and reports whether e completes a batch. If so, it sets e.body
// to the body of the whole batch. Duplicates and pieces that are out of order are ignored.
func (all assemblies) add(e *entry, seq uint64) bool {
	a := all[e.node]
	switch {
	case e.piece == 0 && e.last:
		delete(all, e.node)
		return true
	case a != nil && a.epoch == e.epoch && a.number == e.number && e.piece <= a.piece: // a duplicate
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

// resumeAt returns the entry at which reading must resume after a restart: the first piece of the oldest incomplete
// batch, or else the entry after applied.
func (all assemblies) resumeAt(applied uint64) uint64 {
	from := applied + 1
	for _, a := range all {
		from = min(from, a.firstSeq)
	}
	return from
}
