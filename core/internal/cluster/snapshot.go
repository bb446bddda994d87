package cluster

import (
	"errors"
	"io"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/weirmq/weir/core/internal/store"
)

// A node cannot catch up from the log if the entries that it needs have been trimmed. It then copies a snapshot of
// another node's whole store, one chunk per request.

// installSnapshot ends the node's epoch, and replaces the store's contents with a snapshot from another node. It
// retries until a snapshot is installed, the store cannot be read, or the node stops.
func (n *Node) installSnapshot() error {
	behind := errors.New("the node is too far behind the cluster, and needs a snapshot from another")
	if epoch := n.epoch.Load(); epoch != nil {
		epoch.end(behind)
	}
	n.setNotReady(behind)
	for n.sleepBeats(n.ctx, 1) {
		source := n.snapshotSource()
		if source == nil || n.hosting.Load() {
			continue
		}
		n.Logger.Info("fetching a snapshot", "from", source.name)
		logID, began := n.directory.Load().logID, time.Now()
		n.snapshots.setRefusing(true)
		n.progress.update(position{})
		n.progress.synced.Store(0)
		reader := &snapshotReader{n: n, source: source.name, number: rand.Uint64()}
		installErr := n.replica.Install(reader)
		if err := n.reloadDirectory(); err != nil {
			return err
		}
		n.snapshots.setRefusing(false)
		n.directory.Load().logID = logID
		if installErr == nil {
			n.Logger.Info("the snapshot is installed", "bytes", reader.offset, "took", time.Since(began).Round(time.Millisecond))
			return nil
		}
		n.Logger.Warn("the snapshot could not be fetched", "cause", installErr)
	}
	return n.ctx.Err()
}

// snapshotSource returns the peer that has applied the most entries, among the peers with a recent heartbeat. It
// returns nil if none of them is ahead of this node.
func (n *Node) snapshotSource() (best *peer) {
	furthest := n.progress.applied.Load()
	for _, p := range n.peers.list() {
		if applied := p.applied.Load(); p.beatsSinceHeard.Load() <= 2 && applied > furthest {
			best, furthest = p, applied
		}
	}
	return best
}

// snapshotReader is an io.Reader that fetches a snapshot from the node named source.
type snapshotReader struct {
	n      *Node
	source string
	// number is random, and identifies this transfer to the source. offset counts the bytes fetched so far.
	number, offset uint64
	// chunk is the unread rest of the last answer.
	chunk []byte
}

func (r *snapshotReader) Read(p []byte) (_ int, err error) {
	if len(r.chunk) == 0 {
		ctx, cancel := r.n.withTimeout(r.n.ctx, commitTimeoutBeats)
		defer cancel()
		request := store.Fields{snapshotRequest}.Text(r.n.Name).Ints(r.number, r.offset)
		if r.chunk, err = r.n.request(ctx, r.source, request); err != nil {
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

// snapshotSenders holds the snapshots that other nodes are reading from this node, at most one for each node.
type snapshotSenders struct {
	mu     sync.Mutex
	byNode map[string]*snapshotSender
	// refusing is set while this node installs a snapshot itself, and once it has stopped.
	refusing bool
	wg       sync.WaitGroup
}

// snapshotSender is one snapshot that is being sent. A goroutine writes the snapshot to the pipe, and each request
// reads a chunk. number and offset are as in snapshotReader.
type snapshotSender struct {
	*io.PipeReader
	number, offset uint64
	// idleTimer closes the pipe if the other node stops asking for chunks.
	idleTimer *time.Timer
}

// serveSnapshot returns the next chunk of a snapshot. An empty chunk marks the end.
func (n *Node) serveSnapshot(request []byte) ([]byte, error) {
	r := store.NewReader(request)
	s, err := n.senderFor(r.Text(), r.Int(), r.Int())
	if err != nil {
		return nil, err
	}
	chunk := make([]byte, pieceSize)
	size, err := io.ReadFull(s, chunk)
	n.snapshots.mu.Lock()
	defer n.snapshots.mu.Unlock()
	s.offset += uint64(size)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = nil
	}
	return chunk[:size], err
}

// senderFor returns the sender of the transfer that a request continues. A request for offset 0 may begin a new
// transfer, which replaces the node's previous transfer.
func (n *Node) senderFor(node string, number, offset uint64) (*snapshotSender, error) {
	all := &n.snapshots
	all.mu.Lock()
	defer all.mu.Unlock()
	s, idleTimeout := all.byNode[node], commitTimeoutBeats*n.Heartbeat
	switch {
	case all.refusing:
		return nil, errors.New("it has no whole store to give")
	case s != nil && s.number == number && s.offset == offset:
		s.idleTimer.Reset(idleTimeout)
		return s, nil
	case offset != 0:
		return nil, errors.New("it has given the snapshot up")
	case s != nil:
		s.end()
	}
	pipeReader, pipeWriter := io.Pipe()
	idleTimer := time.AfterFunc(idleTimeout, func() { _ = pipeReader.Close() })
	s = &snapshotSender{PipeReader: pipeReader, number: number, idleTimer: idleTimer}
	if all.byNode == nil {
		all.byNode = map[string]*snapshotSender{}
	}
	all.byNode[node] = s
	all.wg.Go(func() { pipeWriter.CloseWithError(n.replica.WriteSnapshot(pipeWriter)) })
	return s, nil
}

func (s *snapshotSender) end() {
	s.idleTimer.Stop()
	_ = s.Close() // closing a pipe never fails
}

func (all *snapshotSenders) setRefusing(refusing bool) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.refusing = refusing
}

// endAll ends all transfers, refuses new transfers, and waits for the goroutines that write snapshots.
func (all *snapshotSenders) endAll() {
	all.mu.Lock()
	all.refusing = true
	for _, s := range all.byNode {
		s.end()
	}
	all.mu.Unlock()
	all.wg.Wait()
}
