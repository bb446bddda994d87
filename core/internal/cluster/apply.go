package cluster

import (
	"context"
	"errors"
	"fmt"

	"github.com/weirmq/weir/core/internal/store"
)

// applier applies the log.
type applier struct {
	*Node
	d      *directory
	next   uint64
	pieces assemblies
}

// applyLoop returns only with an error.
func (n *Node) applyLoop() error {
	f := applier{Node: n}
	for f.restart(); ; {
		if err := f.doBackgroundWork(); err != nil {
			return err
		}
		encoded, err := f.read()
		switch {
		case n.ctx.Err() != nil:
			return n.ctx.Err()
		case errors.Is(err, ErrTrimmed):
			if err := n.installSnapshot(); err != nil {
				return err
			}
			f.restart()
		case errors.Is(err, context.DeadlineExceeded):
		case err != nil:
			n.Logger.Debug("the journal cannot be read", "cause", err)
			n.sleep(n.ctx, 1)
		default:
			if err := f.applyEntry(encoded); err != nil {
				return fmt.Errorf("entry %d of the cluster's journal: %w", f.next, err)
			}
			f.next++
		}
	}
}

func (f *applier) restart() {
	f.d = f.directory.Load()
	f.next, f.pieces = f.d.resume, assemblies{}
}

// read does not wait for long while there is other work.
func (f *applier) read() ([]byte, error) {
	if len(f.d.inherited) == 0 && !f.replica.HasCleanup() {
		return f.Transport.Read(f.ctx, f.next)
	}
	ctx, cancel := context.WithTimeout(f.ctx, f.Heartbeat/256)
	defer cancel()
	return f.Transport.Read(ctx, f.next)
}

// maxAcquiredPerEntry is how many inherited ids are adopted between two entries.
const maxAcquiredPerEntry = 256

func (f *applier) doBackgroundWork() error {
	if f.replica.HasCleanup() {
		if err := f.replica.Commit(); err != nil {
			return err
		}
	}
	if len(f.d.inherited) == 0 {
		return nil
	}
	f.hostMu.Lock()
	defer f.hostMu.Unlock()
	ids := f.d.inherited[:min(len(f.d.inherited), maxAcquiredPerEntry)]
	f.d.inherited = f.d.inherited[len(ids):]
	if len(f.d.inherited) == 0 || f.epoch.Load() == nil {
		f.d.inherited = nil
	}
	if f.epoch.Load() == nil {
		return nil
	}
	return f.acquire(ids)
}

func (f *applier) applyEntry(encoded []byte) error {
	e, err := decodeEntry(encoded)
	if err != nil {
		return err
	}
	d, from := f.d, f.d.activeSender(&e)
	whole := e.kind == batchEntry && from != nil && e.number > from.lastBatch && f.pieces.add(&e, f.next)
	if f.next <= d.applied { // it is read again only for the pieces
		return nil
	}
	d.applied = f.next
	var own *batch
	joined := false
	switch {
	case e.kind == joinEntry:
		began := d.join(&e)
		joined = began && e.node == f.Name
		if began && !joined && f.epoch.Load() != nil {
			f.store.Append(levelNotice{level: OwnLevel})
		}
	case e.kind == endEntry && from != nil:
		d.end(&e)
	case whole:
		if own, err = f.applyBatchEntry(from, &e); err != nil {
			return err
		}
	}
	d.finishGroupChanges()
	for name, a := range f.pieces {
		if d.activeSender(&a.entry) == nil {
			delete(f.pieces, name)
		}
	}
	d.resume = f.pieces.resumeAt(d.applied)
	d.savePosition()
	if err := f.replica.Commit(); err != nil {
		return err
	}
	return f.afterCommit(own, joined, e.number)
}

func (f *applier) applyBatchEntry(from *member, e *entry) (own *batch, err error) {
	from.lastBatch = e.number
	f.d.saveMember(from)
	head := store.NewReader(e.body)
	relayed := readRelayed(&head, f.Name)
	t := f.epoch.Load()
	if t != nil && t.number == e.epoch {
		own = t.sent.Load()
	}
	if own != nil && own.number == e.number {
		f.d.applyBatch(from, own.records, true)
		return own, nil
	}
	records, err := readRecords(head.Rest())
	if err := errors.Join(err, head.Err()); err != nil {
		return nil, err
	}
	if t != nil && relayed != 0 {
		f.awaitRelayed(from.peer, e.epoch, relayed)
	}
	f.d.applyBatch(from, records, false)
	return nil, nil
}

// afterCommit acts on an entry that has been committed to the store.
func (f *applier) afterCommit(own *batch, joined bool, joinNumber uint64) (err error) {
	d := f.d
	f.progress.applying.Store(d.applied)
	f.hostMu.Lock()
	if joined && joinNumber == f.joining && f.epoch.Load() == nil {
		f.beginEpoch()
	}
	t := f.epoch.Load()
	switch {
	case t == nil || t.ctx.Err() != nil:
	case d.activeSender(&entry{node: f.Name, epoch: t.number}) == nil:
		t.end(errEvicted)
	default:
		err = f.notifyHost()
	}
	f.hostMu.Unlock()
	if d.newMembers {
		f.publishRoster(d)
	}
	f.progress.reach(d.position)
	if own != nil {
		own.seq, own.confirm = d.applied, d.confirm
		close(own.applied)
	} else if t != nil && (d.confirm || joined) { // others may be waiting for an entry from before the term
		f.sendHeartbeat()
	}
	clear(d.steps)
	d.effects = effects{steps: d.steps[:0], inherited: d.inherited}
	return err
}

func (f *applier) beginEpoch() {
	t := &memberEpoch{number: f.d.applied}
	t.ctx, t.end = context.WithCancelCause(f.ctx)
	f.replica.NumberQueuesFrom(f.d.firstQueue())
	for _, p := range f.peers.list() { // they were absent from the last term, which may have been this node's fault
		p.absent.Store(0)
	}
	f.hosting.Store(true)
	f.host.Serve(f.replica.LastRetainSeq())
	f.epoch.Store(t)
	signal(f.joined)
}

// notifyHost gives it new parts and sessions after the deliveries. What it reads of them from the store has those already.
func (f *applier) notifyHost() error {
	d := f.d
	for i := range d.steps {
		if s := &d.steps[i]; s.committed != nil {
			s.committed.Committed()
		} else {
			f.host.Deliver(&s.delivery)
		}
	}
	for _, queue := range d.endedPartitions {
		f.host.PartitionEnded(queue)
	}
	for _, g := range d.touched {
		for _, p := range g.partitions {
			if d.local(p.owner) {
				f.host.PartitionChanged(d.describe(p))
			}
		}
	}
	if err := f.acquire(d.granted); err != nil {
		return err
	}
	for _, id := range d.releaseRequests {
		f.host.ReleaseRequested(id)
	}
	return nil
}

func (f *applier) acquire(ids []string) (err error) {
	for _, id := range ids {
		c := f.d.claims[id]
		if c == nil || c.hostKnows || !f.d.local(c.owner) {
			continue
		}
		var session *store.StoredSession
		var will *store.Will
		if c.session != nil {
			session, err = f.replica.Session(c.session.queue)
		}
		if c.will && err == nil {
			will, err = f.replica.Will(id)
		}
		if err != nil {
			return err
		}
		c.hostKnows = true
		f.host.Acquired(id, session, will)
	}
	return nil
}
