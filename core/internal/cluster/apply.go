package cluster

import (
	"context"
	"errors"
	"fmt"

	"github.com/weirmq/weir/core/internal/store"
)

// applier reads the log, and applies each entry to the store and the directory. One goroutine owns it.
type applier struct {
	*Node
	d *directory
	// next is the sequence number of the entry to read next.
	next   uint64
	pieces assemblies
}

// applyLoop applies the log's entries in order, and installs a snapshot if the next entry has been trimmed. It runs
// until the node stops or an entry cannot be applied, so it never returns nil.
func (n *Node) applyLoop() error {
	a := applier{Node: n}
	a.restart()
	for {
		if err := a.doBackgroundWork(); err != nil {
			return err
		}
		encoded, err := a.read()
		switch {
		case n.ctx.Err() != nil:
			return n.ctx.Err()
		case errors.Is(err, ErrTrimmed):
			if err := n.installSnapshot(); err != nil {
				return err
			}
			a.restart()
		case errors.Is(err, context.DeadlineExceeded):
		case err != nil:
			n.Logger.Debug("the journal cannot be read", "cause", err)
			n.sleepBeats(n.ctx, 1)
		default:
			if err := a.applyEntry(encoded); err != nil {
				return fmt.Errorf("entry %d of the cluster's journal: %w", a.next, err)
			}
			a.next++
		}
	}
}

// restart continues from the directory's stored position. It is called at the start, and after a snapshot.
func (a *applier) restart() {
	a.d = a.directory.Load()
	a.next, a.pieces = a.d.resume, assemblies{}
}

// read waits for the next entry. While background work remains, it times out quickly so that the work can continue.
func (a *applier) read() ([]byte, error) {
	if len(a.d.inherited) == 0 && !a.replica.HasCleanup() {
		return a.Transport.Read(a.ctx, a.next)
	}
	ctx, cancel := context.WithTimeout(a.ctx, a.Heartbeat/256)
	defer cancel()
	return a.Transport.Read(ctx, a.next)
}

// maxAcquiredPerEntry is how many inherited client ids the host acquires between two entries. The limit keeps the ids
// of a failed node from delaying the log.
const maxAcquiredPerEntry = 256

// doBackgroundWork does one step of the store's cleanup, and passes some inherited client ids to the host.
func (a *applier) doBackgroundWork() error {
	if a.replica.HasCleanup() {
		if err := a.replica.Commit(); err != nil {
			return err
		}
	}
	if len(a.d.inherited) == 0 {
		return nil
	}
	a.hostMu.Lock()
	defer a.hostMu.Unlock()
	ids := a.d.inherited[:min(len(a.d.inherited), maxAcquiredPerEntry)]
	a.d.inherited = a.d.inherited[len(ids):]
	if len(a.d.inherited) == 0 || a.epoch.Load() == nil {
		a.d.inherited = nil
	}
	if a.epoch.Load() == nil {
		return nil
	}
	return a.acquire(ids)
}

// applyEntry applies the entry at a.next, commits it to the store together with the new position, and acts on its
// effects.
func (a *applier) applyEntry(encoded []byte) error {
	e, err := decodeEntry(encoded)
	if err != nil {
		return err
	}
	d, from := a.d, a.d.activeSender(&e)
	complete := e.kind == batchEntry && from != nil && e.number > from.lastBatch && a.pieces.add(&e, a.next)
	if a.next <= d.applied { // the entry was applied before a restart, and is read again only to collect pieces
		return nil
	}
	d.applied = a.next
	var own *batch
	joined := false
	switch {
	case e.kind == joinEntry:
		began := d.applyJoin(&e)
		joined = began && e.node == a.Name
		if began && !joined && a.epoch.Load() != nil {
			a.store.Append(levelNotice{level: OwnLevel}) // another node has joined, and may not know this node's level
		}
	case e.kind == endEntry && from != nil:
		d.applyEnd(&e)
	case complete:
		if own, err = a.applyBatchEntry(from, &e); err != nil {
			return err
		}
	}
	d.finishGroupChanges()
	for name, partial := range a.pieces {
		if d.activeSender(&partial.entry) == nil {
			delete(a.pieces, name)
		}
	}
	d.resume = a.pieces.resumeAt(d.applied)
	d.savePosition()
	if err := a.replica.Commit(); err != nil {
		return err
	}
	return a.afterCommit(own, joined, e.number)
}

// applyBatchEntry applies a complete batch. If this node is waiting for that batch's commit, it uses the records that
// are still in memory, and returns the batch. Otherwise it decodes the records, and first waits for the messages that
// the sender had relayed before the batch.
func (a *applier) applyBatchEntry(from *member, e *entry) (own *batch, err error) {
	from.lastBatch = e.number
	a.d.saveMember(from)
	head := store.NewReader(e.body)
	relayed := readRelayed(&head, a.Name)
	epoch := a.epoch.Load()
	if epoch != nil && epoch.number == e.epoch {
		own = epoch.sent.Load()
	}
	if own != nil && own.number == e.number {
		a.d.applyBatch(from, own.records, true)
		return own, nil
	}
	records, err := readRecords(head.Rest())
	if err := errors.Join(err, head.Err()); err != nil {
		return nil, err
	}
	if epoch != nil && relayed != 0 {
		a.awaitRelayed(from.peer, e.epoch, relayed)
	}
	a.d.applyBatch(from, records, false)
	return nil, nil
}

// afterCommit acts on the effects of an entry that has been committed to the store. own is this node's batch, if the
// entry completed it. joined says that the entry began an epoch of this node, and joinNumber is then the entry's
// number.
func (a *applier) afterCommit(own *batch, joined bool, joinNumber uint64) (err error) {
	d := a.d
	a.progress.applying.Store(d.applied)
	a.hostMu.Lock()
	if joined && joinNumber == a.joinNumber && a.epoch.Load() == nil {
		a.beginEpoch()
	}
	epoch := a.epoch.Load()
	switch {
	case epoch == nil || epoch.ctx.Err() != nil:
	case d.activeSender(&entry{node: a.Name, epoch: epoch.number}) == nil:
		epoch.end(errRemoved)
	default:
		err = a.notifyHost()
	}
	a.hostMu.Unlock()
	if d.membersChanged {
		a.publishRoster(d)
	}
	a.progress.update(d.position)
	if own != nil {
		own.seq, own.relayChanged = d.applied, d.relayChanged
		close(own.applied)
	} else if epoch != nil && (d.relayChanged || joined) {
		// Other nodes wait in awaitMembers to hear that this node has applied the entry. After a join, they may be waiting
		// for an entry from before this epoch.
		a.sendHeartbeat()
	}
	clear(d.steps)
	d.effects = effects{steps: d.steps[:0], inherited: d.inherited}
	return err
}

// beginEpoch makes the node serve clients, once its own joinEntry has been applied. The caller holds hostMu.
func (a *applier) beginEpoch() {
	epoch := &memberEpoch{number: a.d.applied}
	epoch.ctx, epoch.end = context.WithCancelCause(a.ctx)
	a.replica.NumberQueuesFrom(a.d.firstQueue())
	// Reset the counts of missed heartbeats from the previous epoch, since the fault may have been this node's own.
	for _, p := range a.peers.list() {
		p.beatsAbsent.Store(0)
	}
	a.hosting.Store(true)
	a.host.Serve(a.replica.LastRetainSeq())
	a.epoch.Store(epoch)
	signal(a.joined)
}

// notifyHost tells the host about the effects of an entry. The caller holds hostMu.
//
// Deliveries come before new partitions and sessions. The host reads those from the store, which already includes the
// entry's messages, so a delivery that came later would repeat a message.
func (a *applier) notifyHost() error {
	d := a.d
	for i := range d.steps {
		if s := &d.steps[i]; s.committed != nil {
			s.committed.Committed()
		} else {
			a.host.Deliver(&s.delivery)
		}
	}
	for _, queue := range d.endedPartitions {
		a.host.PartitionEnded(queue)
	}
	for _, g := range d.touched {
		for _, p := range g.partitions {
			if d.isLocal(p.owner) {
				a.host.PartitionChanged(d.describe(p))
			}
		}
	}
	if err := a.acquire(d.granted); err != nil {
		return err
	}
	for _, id := range d.releaseRequests {
		a.host.ReleaseRequested(id)
	}
	return nil
}

// acquire passes client ids to the host, each with its stored session and will. It skips an id that this node no longer
// owns, or that the host already has.
func (a *applier) acquire(ids []string) (err error) {
	for _, id := range ids {
		c := a.d.claims[id]
		if c == nil || c.hostNotified || !a.d.isLocal(c.owner) {
			continue
		}
		var session *store.StoredSession
		var will *store.Will
		if c.session != nil {
			session, err = a.replica.Session(c.session.queue)
		}
		if c.will && err == nil {
			will, err = a.replica.Will(id)
		}
		if err != nil {
			return err
		}
		c.hostNotified = true
		a.host.Acquired(id, session, will)
	}
	return nil
}
