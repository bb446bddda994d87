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
	// JournalSize is roughly how many bytes of the log are kept after every member has applied them. A node that has
	// missed more than that needs a snapshot.
	JournalSize int64
	Logger      *slog.Logger
	// Heartbeat is the interval between two heartbeats. The node's timeouts are derived from it. 0 means 250 ms.
	Heartbeat time.Duration
	// LeaveTime limits how long Close waits for the last commits. 0 means 5 s.
	LeaveTime time.Duration
}

// These timeouts are numbers of heartbeat intervals ("beats"). The failure detector counts ticks instead of reading a
// clock, so that a node whose own process was paused does not conclude that the other nodes have failed.
const (
	// failureBeats is how long a member may send no heartbeat, or fail to apply an entry that another member waits for,
	// before it is removed.
	failureBeats = 20
	// commitTimeoutBeats is how long a node keeps serving without a commit, as long as it hears from another member. It
	// is longer than the election of a new leader takes.
	commitTimeoutBeats = 60
	// idleBeats is how long a node goes without a commit before it makes one, to check that it still can.
	idleBeats = 8
)

// Node connects one broker to a cluster. It commits the broker's journal to the log, applies the log to the broker's
// store, and relays QoS 0 messages.
type Node struct {
	Config
	store   *store.Store
	replica *store.Replica
	host    Host

	ctx  context.Context //nolint:containedctx // it ends when the node stops
	stop context.CancelFunc
	wg   sync.WaitGroup

	// directory is replaced when a snapshot is installed. roster and levels are immutable copies of its members' state.
	directory atomic.Pointer[directory]
	roster    atomic.Pointer[[]rosterEntry]
	levels    atomic.Pointer[levels]
	progress  progress
	peers     peers
	interests interests
	snapshots snapshotSenders

	// hostMu is held while the applier calls the host, and to change epoch or joinNumber.
	hostMu sync.Mutex
	// epoch is nil while the node is not a member.
	epoch atomic.Pointer[memberEpoch]
	// joinNumber is the random number in the node's latest joinEntry. joined is signaled when that entry begins an
	// epoch.
	joinNumber uint64
	joined     chan struct{}
	// hosting is set from Host.Serve until Host.Suspend has returned, which is some time after the epoch has ended.
	hosting atomic.Bool
	// journalDone is closed when the node has stopped committing batches from its journal.
	journalDone chan struct{}

	notReady atomic.Pointer[error]   // why the node is not serving
	fault    atomic.Pointer[error]   // see Fault
	logInfo  atomic.Pointer[LogInfo] // refreshed by trimLoop
}

// New returns a node for an open store, and reads the directory from that store. From then on, the node commits the
// store's journal.
func New(config Config, st *store.Store, host Host) (*Node, error) {
	config.Heartbeat = cmp.Or(config.Heartbeat, 250*time.Millisecond)
	n := &Node{
		Config: config, store: st, replica: st.Replicate(), host: host,
		joined: make(chan struct{}, 1), journalDone: make(chan struct{}),
	}
	n.ctx, n.stop = context.WithCancel(context.Background())
	n.peers.changed = make(chan struct{}, 1)
	n.progress.changed = make(chan struct{})
	n.logInfo.Store(new(LogInfo))
	n.setNotReady(errors.New("the node is waiting for a majority of the cluster"))
	if err := n.reloadDirectory(); err != nil {
		n.halt()
		return nil, err
	}
	return n, nil
}

// reloadDirectory reads the directory from the store, and makes it visible to other goroutines.
func (n *Node) reloadDirectory() error {
	d, err := loadDirectory(n.store, n.replica, n.Name, n.peer)
	if err == nil {
		n.directory.Store(d)
		n.publishRoster(d)
		n.progress.update(d.position)
	}
	return err
}

// Start connects to the cluster, catches up with the log and joins, all in the background. If the node meets a
// permanent error, it aborts the store with that error.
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

// fail aborts the store with err, unless err is nil or the node is already stopping.
func (n *Node) fail(err error) {
	if err != nil && n.ctx.Err() == nil {
		n.store.Abort(err)
	}
}

// connect opens the log, checks that the data folder belongs to that log and that the node's name is free, and starts
// to receive messages and requests.
func (n *Node) connect() error {
	d := n.directory.Load()
	id, err := n.Transport.Open(n.ctx, d.logID == "")
	if err != nil {
		return err
	}
	if d.logID != "" && d.logID != id {
		return &Fatal{"the data folder belongs to another cluster, or to a journal that has been lost; name the right peers, or empty the folder to join this one"}
	}
	d.logID = id
	if n.nameTaken() {
		return NameTaken(n.Name)
	}
	return errors.Join(
		n.Transport.Listen(broadcastName, n.receive),
		n.Transport.Listen(n.Name, n.receive),
		n.Transport.Serve(n.Name, n.handleRequest),
	)
}

// NameTaken returns the error for a node whose name is already in use by another running node.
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

// Close commits the records that remain in the journal, hands the node's sessions to the other nodes, and closes the
// transport.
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

// halt stops the node at once, and waits for its goroutines.
func (n *Node) halt() {
	n.stop()
	if err := n.Transport.Close(); err != nil {
		// A goroutine may be blocked in the transport for ever. A failed store is safe to leave to it, since Close then
		// leaves the files alone.
		n.store.Abort(err)
		n.replica.Stop()
		return
	}
	n.wg.Wait()
	n.peers.wait()
	n.snapshots.endAll()
	n.replica.Stop()
}

// sleepBeats waits for a number of heartbeat intervals. It returns false if ctx ends first.
func (n *Node) sleepBeats(ctx context.Context, beats int) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(time.Duration(beats) * n.Heartbeat):
		return true
	}
}

// withTimeout returns a context that ends after a number of heartbeat intervals.
func (n *Node) withTimeout(ctx context.Context, beats int) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, time.Duration(beats)*n.Heartbeat)
}
