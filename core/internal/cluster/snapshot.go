package cluster

import (
	"errors"
	"io"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/weirmq/weir/core/internal/store"
)

// A node for which the log no longer reaches back far enough reads another's whole store, a request at a time.

// installSnapshot returns once the store has a state from which the log goes on.
func (n *Node) installSnapshot() error {
	behind := errors.New("the node is too far behind the cluster, and needs a snapshot from another")
	if t := n.epoch.Load(); t != nil {
		t.end(behind)
	}
	for n.setNotReady(behind); n.sleep(n.ctx, 1); {
		donor := n.snapshotSource()
		if donor == nil || n.hosting.Load() {
			continue
		}
		n.Logger.Info("fetching a snapshot", "from", donor.name)
		log, began := n.directory.Load().log, time.Now()
		n.snapshots.refuse(true)
		n.progress.reach(position{})
		n.progress.synced.Store(0)
		source := &snapshotReader{n: n, source: donor.name, number: rand.Uint64()}
		failed := n.replica.Install(source)
		if err := n.load(); err != nil {
			return err
		}
		n.snapshots.refuse(false)
		n.directory.Load().log = log
		if failed == nil {
			n.Logger.Info("the snapshot is installed", "bytes", source.offset, "took", time.Since(began).Round(time.Millisecond))
			return nil
		}
		n.Logger.Warn("the snapshot could not be fetched", "cause", failed)
	}
	return n.ctx.Err()
}

// snapshotSource returns the node that has come furthest, if that is beyond this one.
func (n *Node) snapshotSource() (best *peer) {
	furthest := n.progress.applied.Load()
	for _, p := range n.peers.list() {
		if applied := p.applied.Load(); p.unheard.Load() <= 2 && applied > furthest {
			best, furthest = p, applied
		}
	}
	return best
}

type snapshotReader struct {
	n              *Node
	source         string
	number, offset uint64
	chunk          []byte
}

func (r *snapshotReader) Read(p []byte) (_ int, err error) {
	if len(r.chunk) == 0 {
		ctx, cancel := r.n.withTimeout(r.n.ctx, commitTimeoutBeats)
		defer cancel()
		if r.chunk, err = r.n.request(ctx, r.source, store.Fields{snapshotRequest}.Text(r.n.Name).Ints(r.number, r.offset)); err != nil {
			return 0, err
		}
		r.offset += uint64(len(r.chunk))
		if len(r.chunk) == 0 {
			return 0, io.EOF
		}
	}
	n := copy(p, r.chunk)
	r.chunk = r.chunk[n:]
	return n, nil
}

// snapshotSenders has the snapshots that other nodes are reading, one for each.
type snapshotSenders struct {
	mu      sync.Mutex
	byNode  map[string]*snapshotSender
	refused bool
	wg      sync.WaitGroup
}

type snapshotSender struct {
	*io.PipeReader
	number, offset uint64
	idleTimer      *time.Timer
}

func (n *Node) serveSnapshot(request []byte) ([]byte, error) {
	r := store.NewReader(request)
	d, err := n.senderFor(r.Text(), r.Int(), r.Int())
	if err != nil {
		return nil, err
	}
	chunk := make([]byte, pieceSize)
	size, err := io.ReadFull(d, chunk)
	n.snapshots.mu.Lock()
	defer n.snapshots.mu.Unlock()
	d.offset += uint64(size)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = nil
	}
	return chunk[:size], err
}

func (n *Node) senderFor(node string, number, offset uint64) (*snapshotSender, error) {
	all := &n.snapshots
	all.mu.Lock()
	defer all.mu.Unlock()
	d, lapse := all.byNode[node], commitTimeoutBeats*n.Heartbeat
	switch {
	case all.refused:
		return nil, errors.New("it has no whole store to give")
	case d != nil && d.number == number && d.offset == offset:
		d.idleTimer.Reset(lapse)
		return d, nil
	case offset != 0:
		return nil, errors.New("it has given the snapshot up")
	case d != nil:
		d.end()
	}
	from, to := io.Pipe()
	d = &snapshotSender{PipeReader: from, number: number, idleTimer: time.AfterFunc(lapse, func() { _ = from.Close() })}
	if all.byNode == nil {
		all.byNode = map[string]*snapshotSender{}
	}
	all.byNode[node] = d
	all.wg.Go(func() { to.CloseWithError(n.replica.WriteSnapshot(to)) })
	return d, nil
}

func (d *snapshotSender) end() {
	d.idleTimer.Stop()
	_ = d.Close() // a pipe's never fails
}

func (all *snapshotSenders) refuse(refused bool) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.refused = refused
}

func (all *snapshotSenders) endAll() {
	all.mu.Lock()
	all.refused = true
	for _, d := range all.byNode {
		d.end()
	}
	all.mu.Unlock()
	all.wg.Wait()
}
