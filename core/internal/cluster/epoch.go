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

// memberEpoch is one period of this node's membership, from its joinEntry until it leaves or is removed.
type memberEpoch struct {
	// number is the sequence number of the joinEntry that began the epoch.
	number uint64
	ctx    context.Context //nolint:containedctx // it ends with the epoch
	end    context.CancelCauseFunc
	// sent is the batch that the node is committing, or nil.
	sent atomic.Pointer[batch]
	// beatsSinceCommit counts the heartbeat intervals since the node last committed a batch or a probe.
	beatsSinceCommit atomic.Int32
}

// batch is a batch from this node's journal, on its way through the log.
type batch struct {
	number  uint64
	records []store.Record
	// applied is closed when this node has applied the batch.
	applied chan struct{}
	// The applier sets these two fields before it closes applied. seq is the sequence number of the entry that
	// completed the batch, and relayChanged is copied from that entry's effects.
	seq          uint64
	relayChanged bool
}

var (
	errLeft    = errors.New("the node is shutting down")
	errRemoved = errors.New("the other nodes have ended this node's membership, since they did not hear from it")
)

// runMembership joins the cluster and commits the node's journal to the log, until the node is closed. Whenever an
// epoch ends, it disconnects all clients, abandons the batches that were not committed, and joins again.
func (n *Node) runMembership() {
	for epoch := n.join(); epoch != nil; epoch = n.join() {
		n.Logger.Info("joined the cluster", "node", n.Name)
		// commitBatches may be waiting for a record when the epoch ends, so a Barrier is appended to wake it.
		cancelWake := context.AfterFunc(epoch.ctx, func() { n.store.Append(Barrier{}) })
		lsn := n.commitBatches(epoch)
		cancelWake()
		if lsn == 0 {
			n.leave(epoch)
		}
		n.setNotReady(context.Cause(epoch.ctx))
		n.hostMu.Lock()
		n.epoch.Store(nil)
		n.hostMu.Unlock()
		if lsn == 0 || n.ctx.Err() != nil {
			return
		}
		n.Logger.Error("left the cluster: dropping all clients", "cause", context.Cause(epoch.ctx))
		n.host.Suspend()
		n.hosting.Store(false)
		n.replica.Abandon(lsn)
		// The journal's open batch belongs to the ended epoch too. The Barrier keeps Take from waiting if that batch is
		// empty.
		n.store.Append(Barrier{})
		lsn, _ = n.replica.Take()
		n.replica.Abandon(lsn)
	}
}

// join catches up with the log and appends a joinEntry, and repeats both until an epoch begins. It returns nil if the
// node is closed first.
func (n *Node) join() *memberEpoch {
	for n.catchUp() {
		n.hostMu.Lock()
		epoch, number := n.epoch.Load(), rand.Uint64()|1
		n.joinNumber = number
		n.hostMu.Unlock()
		if epoch != nil { // the previous attempt has succeeded after its timeout
			return epoch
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

// catchUp waits until the node may join, and returns false if the node stops or fails first. The node must be so close
// to the end of the log that no member would have to wait for it. Its own copy of the log must be complete too, because
// in a rolling restart the operator stops the next node as soon as this node is ready.
func (n *Node) catchUp() bool {
	var previous LogInfo // from the previous round
	// beatsLogShort counts the rounds in a row in which the log ended before the last entry that this node has applied.
	for beatsLogShort := 0; n.epoch.Load() == nil; {
		ctx, cancel := n.withTimeout(n.ctx, 4)
		applied := n.progress.applied.Load()
		info, err := n.Transport.Log(ctx)
		reached := err == nil && n.progress.await(ctx, info.Last)
		beatsLogShort++
		if err != nil || info.Last >= applied {
			beatsLogShort = 0
		}
		cancel()
		// While the log is being written, the local copy is always slightly behind. So it is enough that the copy has
		// reached where the log ended in the previous round, under the same leader. The copy of a former leader does
		// not advance while it discards entries that were never committed.
		copyEnd, hasCopy := n.Transport.LocalCopy()
		copyComplete := !info.Behind &&
			(!hasCopy || copyEnd >= info.Last || previous.Leader == info.Leader && copyEnd >= previous.Last)
		previous = info
		switch unheard := n.unheardMember(); {
		case beatsLogShort > 0 && beatsLogShort < commitTimeoutBeats:
			// Keep waiting, since the answer may have come from a former leader.
		case beatsLogShort > 0:
			n.fail(&Fatal{"the cluster's journal ends before what this node has applied, so it has lost entries; see the manual on disaster recovery"})
			return false
		case err != nil:
		case !reached || !copyComplete:
			n.setNotReady(errors.New("the node is catching up with the cluster"))
		case unheard != "":
			n.setNotReady(fmt.Errorf("the node cannot reach %s, a member of the cluster", unheard))
		default:
			return true
		}
		if !n.sleepBeats(n.ctx, 1) {
			return false
		}
	}
	return true
}

// append appends an entry to the log, and retries until the entry is committed. It returns false if ctx ends first.
func (n *Node) append(ctx context.Context, e *entry) bool {
	for encoded := e.append(nil); ; {
		attempt, cancel := n.withTimeout(ctx, 6)
		err := n.Transport.Append(attempt, encoded)
		cancel()
		if err == nil {
			return true
		}
		n.Logger.Debug("an entry was not committed", "cause", err)
		if !n.sleepBeats(ctx, 1) {
			return false
		}
	}
}

// commitBatches commits the journal's batches to the log, one at a time. If the epoch ends, it returns the LSN of the
// batch that it could not finish. If the node is closing and all batches are committed, it returns 0.
func (n *Node) commitBatches(epoch *memberEpoch) store.LSN {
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
		epoch.sent.Store(b)
		if !n.commit(epoch, b, body) || b.relayChanged && !n.awaitMembers(epoch, b.seq) {
			return lsn
		}
		epoch.sent.Store(nil)
		n.replica.MarkDurable(lsn, time.Since(began))
		if cap(body) > MaxMessage {
			body, scratch = nil, nil
		}
	}
}

// commit appends a batch to the log, in pieces if it is large, and waits until this node has applied it. It returns
// false if the epoch ends first.
func (n *Node) commit(epoch *memberEpoch, b *batch, body []byte) bool {
	for e := (entry{kind: batchEntry, node: n.Name, epoch: epoch.number, number: b.number}); !e.last; e.piece++ {
		size := min(len(body), pieceSize)
		e.body, body, e.last = body[:size], body[size:], size == len(body)
		if !n.append(epoch.ctx, &e) {
			return false
		}
	}
	select {
	case <-b.applied:
		epoch.beatsSinceCommit.Store(0)
		return true
	case <-epoch.ctx.Done():
		return false
	}
}

// awaitMembers waits until all other active members have applied the entry at seq, so that they relay messages to the
// subscribers that the entry has added. A member that takes longer than failureBeats is removed. awaitMembers returns
// false if this node's epoch ends first.
func (n *Node) awaitMembers(epoch *memberEpoch, seq uint64) bool {
	ticker := time.NewTicker(n.Heartbeat)
	defer ticker.Stop()
	for beats := 0; ; {
		waiting := false
		for _, m := range *n.roster.Load() {
			if m.active && m.peer != nil && m.peer.applied.Load() < seq {
				waiting = true
				if beats > failureBeats {
					n.removeMember(epoch, m, "it is not keeping up with the journal")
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
				n.probe(epoch)
			}
		case <-epoch.ctx.Done():
			return false
		}
	}
}

// probe checks that the node can still commit to the log, while awaitMembers keeps it from committing batches. The
// entry has batch number 0, so every node ignores it as a duplicate.
func (n *Node) probe(epoch *memberEpoch) {
	ctx, cancel := n.withTimeout(epoch.ctx, 2)
	defer cancel()
	if n.append(ctx, &entry{kind: batchEntry, node: n.Name, epoch: epoch.number}) {
		epoch.beatsSinceCommit.Store(0)
	}
}

// endEntry returns an entry, sent in this node's epoch, that ends the named node's epoch with the number ending.
func (n *Node) endEntry(epoch *memberEpoch, name string, ending uint64) *entry {
	return &entry{kind: endEntry, node: n.Name, epoch: epoch.number, body: store.Fields{}.Text(name).Ints(ending)}
}

// leave ends this node's own epoch in the log, so that the other nodes take over its sessions without a timeout.
func (n *Node) leave(epoch *memberEpoch) {
	n.append(epoch.ctx, n.endEntry(epoch, n.Name, epoch.number))
	epoch.end(errLeft)
}
