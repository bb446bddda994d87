package cluster

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/core/internal/store"
)

// Config configures a node.
type Config struct {
	Name      string
	Transport Transport
	// JournalSize is about how many bytes of the log are kept once every member has them. A node that has
	// missed more than that needs a snapshot.
	JournalSize int64
	Logger      *slog.Logger
	// Heartbeat is the time between two heartbeats, of which all other times are multiples; 0 is a quarter of a second.
	Heartbeat time.Duration
	// LeaveTime bounds how long Close waits for the last commits; 0 is five seconds.
	LeaveTime time.Duration
}

// Times, in beats. They are counted and not measured, so that a node that was itself paused blames nobody.
const (
	// failureBeats is after how long a member that is not heard, or does not confirm a batch, has its term ended.
	failureBeats = 20
	// commitTimeoutBeats is for how long a node serves without a commit, while it still hears another member. It
	// outlasts the election of a leader.
	commitTimeoutBeats = 60
	// idleBeats is after how long without a commit a node makes one, to learn that it still can.
	idleBeats = 8
)

// Node is one broker's part in a cluster.
type Node struct {
	Config
	store   *store.Store
	replica *store.Replica
	host    Host

	ctx  context.Context //nolint:containedctx // the node's life
	stop context.CancelFunc
	wg   sync.WaitGroup

	directory atomic.Pointer[directory]
	roster    atomic.Pointer[[]rosterEntry]
	levels    atomic.Pointer[levels]
	progress  progress
	peers     peers
	interests interests
	snapshots snapshotSenders

	// hostMu is held for the calls to the host, and to change term or joining.
	hostMu  sync.Mutex
	epoch   atomic.Pointer[memberEpoch]
	joining uint64 // the number of the join that is under way
	joined  chan struct{}
	// hosting is set from Serve until Suspend has returned, which is later than the term ends.
	hosting atomic.Bool
	// journalDone is closed when the node appends no more.
	journalDone chan struct{}

	notReady atomic.Pointer[error] // why the node is not serving
	fault    atomic.Pointer[error] // see Fault
	log      atomic.Pointer[LogInfo]
}

// New reads the directory from an open store, of which the node becomes the committer.
func New(config Config, st *store.Store, host Host) (*Node, error) {
	config.Heartbeat = cmp.Or(config.Heartbeat, 250*time.Millisecond)
	n := &Node{Config: config, store: st, replica: st.Replicate(), host: host, joined: make(chan struct{}, 1), journalDone: make(chan struct{})}
	n.ctx, n.stop = context.WithCancel(context.Background())
	n.peers.changed = make(chan struct{}, 1)
	n.progress.changed = make(chan struct{})
	n.log.Store(new(LogInfo))
	n.setNotReady(errors.New("the node is waiting for a majority of the cluster"))
	if err := n.load(); err != nil {
		n.halt()
		return nil, err
	}
	return n, nil
}

func (n *Node) load() error {
	d, err := loadDirectory(n.store, n.replica, n.Name, n.peer)
	if err == nil {
		n.directory.Store(d)
		n.publishRoster(d)
		n.progress.reach(d.position)
	}
	return err
}

// Start connects, catches up and joins, in the background. An error that will not pass fails the store.
func (n *Node) Start() {
	n.wg.Go(func() { n.fail(n.repairLoop()) })
	n.wg.Go(func() {
		defer close(n.journalDone)
		if err := n.connect(); err != nil {
			n.fail(err)
			return
		}
		n.wg.Go(func() { n.fail(n.applyLoop()) })
		n.wg.Go(n.heartbeatLoop)
		n.wg.Go(n.syncLoop)
		n.wg.Go(n.trimLoop)
		n.runMembership()
	})
}

func (n *Node) fail(err error) {
	if err != nil && n.ctx.Err() == nil {
		n.store.Abort(err)
	}
}

func (n *Node) connect() error {
	d := n.directory.Load()
	id, err := n.Transport.Open(n.ctx, d.log == "")
	if err != nil {
		return err
	}
	if d.log != "" && d.log != id {
		return &Fatal{"the data folder belongs to another cluster, or to a journal that has been lost; name the right peers, or empty the folder to join this one"}
	}
	d.log = id
	if n.nameTaken() {
		return NameTaken(n.Name)
	}
	return errors.Join(n.Transport.Listen(everyone, n.receive), n.Transport.Listen(n.Name, n.receive), n.Transport.Serve(n.Name, n.serve))
}

// NameTaken is the error for a node whose name another has.
func NameTaken(name string) error {
	return &Fatal{"another node of the cluster is running under the name " + name + "; give each node a name of its own"}
}

func (n *Node) setNotReady(err error) { n.notReady.Store(&err) }

// Ready returns why the node is not serving, or nil.
func (n *Node) Ready() error {
	if n.epoch.Load() != nil {
		return nil
	}
	return *n.notReady.Load()
}

// Close commits what is in the journal, hands the node's sessions to the others, and closes the transport.
func (n *Node) Close() {
	defer n.store.BeginShutdown()()
	n.replica.Drain()
	if n.epoch.Load() != nil {
		select {
		case <-n.journalDone:
		case <-n.store.Failed():
		case <-time.After(cmp.Or(n.LeaveTime, 5*time.Second)):
		}
	}
	n.halt()
}

func (n *Node) halt() {
	n.stop()
	n.Transport.Close()
	n.wg.Wait()
	n.peers.wait()
	n.snapshots.endAll()
	n.replica.Stop()
}

// sleep waits for some beats, and reports whether ctx is still good.
func (n *Node) sleep(ctx context.Context, beats int) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(time.Duration(beats) * n.Heartbeat):
		return true
	}
}

func (n *Node) withTimeout(ctx context.Context, beats int) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, time.Duration(beats)*n.Heartbeat)
}

// progress is how far the node has applied the log, for other goroutines.
type progress struct {
	// applying is ahead of applied while the host is told of an entry. See Fence for fence.
	applied, applying, fence atomic.Uint64
	// resume is as in place, and synced what it was before the last fsync.
	resume, synced atomic.Uint64

	mu      sync.Mutex
	changed chan struct{}
	awaited bool
}

func (p *progress) reach(at position) {
	p.resume.Store(at.resume)
	p.applied.Store(at.applied)
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.awaited {
		close(p.changed)
		p.changed, p.awaited = make(chan struct{}), false
	}
}

// await reports whether the entry was applied before ctx ended.
func (p *progress) await(ctx context.Context, seq uint64) bool {
	for {
		p.mu.Lock()
		changed, reached := p.changed, p.applied.Load() >= seq
		p.awaited = p.awaited || !reached
		p.mu.Unlock()
		if reached {
			return true
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return false
		}
	}
}
