package cluster

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/core/internal/store"
)

// memberEpoch is this node's time as a member.
type memberEpoch struct {
	number uint64
	ctx    context.Context //nolint:containedctx // the term's life
	end    context.CancelCauseFunc
	// sent is the batch that is on its way. quiet counts the beats since one was last applied.
	sent             atomic.Pointer[batch]
	beatsSinceCommit atomic.Int32
}

type batch struct {
	number  uint64
	records []store.Record
	applied chan struct{}
	// These are set before applied is closed.
	seq     uint64
	confirm bool
}

var (
	errLeft    = errors.New("the node is shutting down")
	errEvicted = errors.New("the other nodes have ended this node's membership, since they did not hear from it")
)

// runMembership keeps the node a member, and commits its journal, until it is closed.
func (n *Node) runMembership() {
	for t := n.join(); t != nil; t = n.join() {
		n.Logger.Info("joined the cluster", "node", n.Name)
		wake := context.AfterFunc(t.ctx, func() { n.store.Append(Barrier{}) })
		lsn := n.commitBatches(t)
		wake()
		if lsn == 0 {
			n.leave(t)
		}
		n.setNotReady(context.Cause(t.ctx))
		n.hostMu.Lock()
		n.epoch.Store(nil)
		n.hostMu.Unlock()
		if lsn == 0 || n.ctx.Err() != nil {
			return
		}
		n.Logger.Error("left the cluster: dropping all clients", "cause", context.Cause(t.ctx))
		n.host.Suspend()
		n.hosting.Store(false)
		n.replica.Abandon(lsn)
		n.store.Append(Barrier{})
		lsn, _ = n.replica.Take()
		n.replica.Abandon(lsn)
	}
}

// join returns nil if the node is closed first.
func (n *Node) join() *memberEpoch {
	for n.catchUp() {
		n.hostMu.Lock()
		t, number := n.epoch.Load(), rand.Uint64()|1
		n.joining = number
		n.hostMu.Unlock()
		if t != nil { // the last attempt was only slow
			return t
		}
		ctx, cancel := n.withTimeout(n.ctx, commitTimeoutBeats)
		if n.append(ctx, &entry{kind: joinEntry, node: n.Name, number: number, body: store.Fields{}.Ints(uint64(OwnLevel))}) {
			select {
			case <-n.joined:
			case <-ctx.Done():
			}
		}
		cancel()
		if n.epoch.Load() != nil {
			return n.epoch.Load()
		}
	}
	return nil
}

// catchUp waits until the node is so close to the end of the log that no member would have to wait for it. Its
// copy of the log must be whole as well: whoever restarts the nodes in turn goes on once this one is ready.
func (n *Node) catchUp() bool {
	var before LogInfo // at the last turn
	for short := 0; n.epoch.Load() == nil; {
		ctx, cancel := n.withTimeout(n.ctx, 4)
		applied := n.progress.applied.Load()
		info, err := n.Transport.Log(ctx)
		reached := err == nil && n.progress.await(ctx, info.Last)
		short++
		if err != nil || info.Last >= applied {
			short = 0
		}
		cancel()
		// A copy that is in use always trails a little. That of a deposed leader stands still, while it sheds what was never committed.
		copied, keeps := n.Transport.LocalCopy()
		whole := !info.Behind && (!keeps || copied >= info.Last || before.Leader == info.Leader && copied >= before.Last)
		before = info
		switch unheard := n.unheardMember(); {
		case short > 0 && short < commitTimeoutBeats: // the answer may be that of a leader which has been deposed
		case short > 0:
			n.fail(&Fatal{"the cluster's journal ends before what this node has applied, so it has lost entries; see the manual on disaster recovery"})
			return false
		case err != nil:
		case !reached || !whole:
			n.setNotReady(errors.New("the node is catching up with the cluster"))
		case unheard != "":
			n.setNotReady(fmt.Errorf("the node cannot reach %s, a member of the cluster", unheard))
		default:
			return true
		}
		if !n.sleep(n.ctx, 1) {
			return false
		}
	}
	return true
}

// append tries until the entry is committed, and reports false if ctx ends first.
func (n *Node) append(ctx context.Context, e *entry) bool {
	for encoded := e.append(nil); ; {
		attempt, cancel := n.withTimeout(ctx, 6)
		err := n.Transport.Append(attempt, encoded)
		cancel()
		if err == nil {
			return true
		}
		n.Logger.Debug("an entry was not committed", "cause", err)
		if !n.sleep(ctx, 1) {
			return false
		}
	}
}

// commitBatches returns the LSN at which the term ended, or 0 if the journal has been drained.
func (n *Node) commitBatches(t *memberEpoch) store.LSN {
	var body, scratch store.Fields
	for number := uint64(1); ; number++ {
		lsn, records := n.replica.Take()
		if lsn == 0 {
			return 0
		}
		began := time.Now()
		body = n.peers.appendRelayed(body[:0])
		for _, r := range records {
			body = appendRecord(body, &scratch, r)
		}
		b := &batch{number: number, records: records, applied: make(chan struct{})}
		t.sent.Store(b)
		if !n.commit(t, b, body) || b.confirm && !n.awaitMembers(t, b.seq) {
			return lsn
		}
		t.sent.Store(nil)
		n.replica.MarkDurable(lsn, time.Since(began))
		if cap(body) > MaxMessage {
			body, scratch = nil, nil
		}
	}
}

// commit reports whether the batch has been applied here within the term.
func (n *Node) commit(t *memberEpoch, b *batch, body []byte) bool {
	for e := (entry{kind: batchEntry, node: n.Name, epoch: t.number, number: b.number}); !e.last; e.piece++ {
		size := min(len(body), pieceSize)
		e.body, body, e.last = body[:size], body[size:], size == len(body)
		if !n.append(t.ctx, &e) {
			return false
		}
	}
	select {
	case <-b.applied:
		t.beatsSinceCommit.Store(0)
		return true
	case <-t.ctx.Done():
		return false
	}
}

// awaitMembers waits until all others have applied an entry, and so relay what it has asked for. It
// ends the term of one that does not.
func (n *Node) awaitMembers(t *memberEpoch, seq uint64) bool {
	ticker := time.NewTicker(n.Heartbeat)
	defer ticker.Stop()
	for beats := 0; ; {
		waiting := false
		for _, m := range *n.roster.Load() {
			if m.active && m.peer != nil && m.peer.applied.Load() < seq {
				waiting = true
				if beats > failureBeats {
					n.evictMember(t, m, "it is not keeping up with the journal")
				}
			}
		}
		if !waiting {
			return true
		}
		select {
		case <-n.peers.changed:
		case <-ticker.C:
			beats++
			if beats%idleBeats == 0 {
				n.probe(t)
			}
		case <-t.ctx.Done():
			return false
		}
	}
}

// probe learns that the node can still commit, while its journal waits. The entry passes for the repeat of a batch.
func (n *Node) probe(t *memberEpoch) {
	ctx, cancel := n.withTimeout(t.ctx, 2)
	defer cancel()
	if n.append(ctx, &entry{kind: batchEntry, node: n.Name, epoch: t.number}) {
		t.beatsSinceCommit.Store(0)
	}
}

func (n *Node) endEntry(t *memberEpoch, name string, epoch uint64) *entry {
	return &entry{kind: endEntry, node: n.Name, epoch: t.number, body: store.Fields{}.Text(name).Ints(epoch)}
}

func (n *Node) leave(t *memberEpoch) {
	n.append(t.ctx, n.endEntry(t, n.Name, t.number))
	t.end(errLeft)
}
