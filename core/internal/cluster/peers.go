package cluster

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/store"
)

// broadcastName is the name under which all nodes listen for heartbeats. It is not a valid name for a node.
const broadcastName = "_all"

// The first byte of a message between nodes is one of these kinds.
const (
	heartbeatMessage byte = 1
	relayMessage     byte = 2
	// confirmMessage tells the sender of relayed messages up to which offset they have been handled.
	confirmMessage byte = 3
	// endedMessage tells a node that its epoch has ended, in case that node cannot read the log.
	endedMessage byte = 4
)

// peer is this node's own state about another node. Unlike the directory, it is not replicated.
type peer struct {
	name string
	// epoch, applied, synced and diskFull are the values in the peer's last heartbeat.
	epoch, applied, synced atomic.Uint64
	diskFull               atomic.Bool
	// beatsSinceHeard counts the heartbeat intervals since the peer's last heartbeat, up to failureBeats. beatsAbsent
	// counts the intervals since the last heartbeat that came from the peer's current epoch.
	beatsSinceHeard, beatsAbsent atomic.Int32
	// removing is set while removeMember is trying to end the peer's epoch.
	removing atomic.Bool

	sender   relaySender
	receiver relayReceiver
}

// peers is the set of other nodes that this node knows, from the directory or from their messages. It only grows.
type peers struct {
	// mu guards closed, and is held to add a peer. all is replaced and never modified, so readers need no lock.
	mu     sync.Mutex
	all    atomic.Pointer[[]*peer]
	closed bool
	wg     sync.WaitGroup
	// changed is signaled when a heartbeat arrives, and when the members change.
	changed chan struct{}
	// pausedPublishers are the publishers that wait for room in a relay window.
	pausedPublishers store.WaiterSet
	// heartbeatMu is held to build and send a heartbeat, so that an older heartbeat is never sent after a newer one.
	heartbeatMu sync.Mutex
}

// maxPeers limits the number of peers that incoming messages can create.
const maxPeers = 1024

func (ps *peers) list() []*peer {
	if all := ps.all.Load(); all != nil {
		return *all
	}
	return nil
}

func (ps *peers) find(name string) *peer {
	all := ps.list()
	if i := slices.IndexFunc(all, func(p *peer) bool { return p.name == name }); i >= 0 {
		return all[i]
	}
	return nil
}

// peer returns the peer with a name. If there is none, it creates the peer and starts its relay goroutines.
func (n *Node) peer(name string) *peer {
	ps := &n.peers
	ps.mu.Lock()
	defer ps.mu.Unlock()
	p := ps.find(name)
	if p == nil {
		p = &peer{name: name}
		p.beatsSinceHeard.Store(failureBeats)
		p.sender.init(n, p)
		p.receiver.init()
		ps.all.Store(new(append(slices.Clip(ps.list()), p)))
		if !ps.closed {
			ps.wg.Go(func() { p.sender.run(n.ctx) })
			ps.wg.Go(func() { n.runRelayReceiver(p) })
		}
	}
	return p
}

// wait prevents new relay goroutines from starting, and waits for the running ones to end.
func (ps *peers) wait() {
	ps.mu.Lock()
	ps.closed = true
	ps.mu.Unlock()
	ps.wg.Wait()
}

// signal wakes the goroutine that receives from c, without blocking. c must have a buffer of 1.
func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// rosterEntry is an immutable copy of a member's state, which any goroutine may read. peer is nil for this node.
type rosterEntry struct {
	name   string
	epoch  uint64
	active bool
	peer   *peer
}

// publishRoster replaces n.roster with the directory's members, and logs which nodes have joined or left.
func (n *Node) publishRoster(d *directory) {
	var old []rosterEntry
	if published := n.roster.Load(); published != nil {
		old = *published
	}
	roster := make([]rosterEntry, len(d.members))
	for i, m := range d.members {
		roster[i] = rosterEntry{m.name, m.epoch, m.active, m.peer}
		if m.peer != nil && !slices.Contains(old, roster[i]) {
			m.peer.beatsAbsent.Store(0)
			if n.epoch.Load() != nil {
				n.Logger.Info(map[bool]string{true: "a node has joined", false: "a node has left"}[m.active], "node", m.name)
			}
		}
	}
	n.roster.Store(&roster)
	n.publishLevels(d)
	signal(n.peers.changed)
}

// sendHeartbeat tells all nodes this node's epoch (0 if it is not a member), its progress in the log, and whether its
// disk is full.
func (n *Node) sendHeartbeat() {
	n.peers.heartbeatMu.Lock()
	defer n.peers.heartbeatMu.Unlock()
	var number uint64
	if epoch := n.epoch.Load(); epoch != nil {
		number = epoch.number
	}
	heartbeat := store.Fields{heartbeatMessage}.Text(n.Name).Ints(number, n.progress.applied.Load(), n.progress.synced.Load())
	n.Transport.Send(broadcastName, heartbeat.Bool(n.store.DiskFull()))
}

// receive handles a message from another node. It ignores a message that it cannot read, since a newer release may have
// sent it.
func (n *Node) receive(message []byte) {
	if len(message) == 0 {
		return
	}
	if message[0] == relayMessage {
		n.receiveRelay(message[1:])
		return
	}
	r := store.NewReader(message[1:])
	name := r.Text()
	if r.Err() != nil || name == n.Name || len(n.peers.list()) >= maxPeers {
		return
	}
	switch p := n.peer(name); message[0] {
	case heartbeatMessage:
		p.epoch.Store(r.Int())
		p.applied.Store(r.Int())
		p.synced.Store(r.Int())
		p.diskFull.Store(r.Bool())
		p.beatsSinceHeard.Store(0)
		signal(n.peers.changed)
		if ended := (rosterEntry{name, p.epoch.Load(), false, p}); slices.Contains(*n.roster.Load(), ended) {
			n.Transport.Send(name, store.Fields{endedMessage}.Text(n.Name).Ints(ended.epoch))
		}
	case confirmMessage:
		p.sender.confirm(r.Int())
	case endedMessage:
		if epoch := n.epoch.Load(); epoch != nil && epoch.number == r.Int() {
			epoch.end(errRemoved)
		}
	}
}

// DiskFull reports whether the disk of any active member is too full for more messages. One full disk is enough,
// because every member stores every message.
func (n *Node) DiskFull() bool {
	return n.store.DiskFull() || slices.ContainsFunc(*n.roster.Load(), func(m rosterEntry) bool {
		return m.active && m.peer != nil && m.peer.diskFull.Load()
	})
}
