package cluster

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/store"
)

// everyone is the name under which all nodes listen. No node can have it.
const everyone = "_all"

// The first byte of a message between nodes.
const (
	heartbeatMessage byte = 1
	relayMessage     byte = 2
	confirmMessage   byte = 3
	// endedMessage tells a node that its term has ended, which it may not be able to read from the log.
	endedMessage byte = 4
)

// peer is what this node knows of another, beyond the directory.
type peer struct {
	name string
	// These are from its last heartbeat.
	epoch, applied, synced atomic.Uint64
	full                   atomic.Bool
	// unheard counts the beats since then, and absent those since one that came from its present term.
	unheard, absent atomic.Int32
	evicting        atomic.Bool

	out relaySender
	in  relayReceiver
}

type peers struct {
	mu     sync.Mutex
	all    atomic.Pointer[[]*peer]
	closed bool
	wg     sync.WaitGroup
	// changed is nudged by each heartbeat, and by a change of the members.
	changed chan struct{}
	// pausedPublishers wait for room in the relay windows.
	pausedPublishers store.WaiterSet
	// beating keeps an older heartbeat from following a newer one.
	beating sync.Mutex
}

// maxPeers bounds the names that heartbeats can add.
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

// peer returns the peer with a name, which it makes if need be.
func (n *Node) peer(name string) *peer {
	ps := &n.peers
	ps.mu.Lock()
	defer ps.mu.Unlock()
	p := ps.find(name)
	if p == nil {
		p = &peer{name: name}
		p.unheard.Store(failureBeats)
		p.out.init(n, p)
		p.in.init()
		ps.all.Store(new(append(slices.Clip(ps.list()), p)))
		if !ps.closed {
			ps.wg.Go(func() { p.out.run(n.ctx) })
			ps.wg.Go(func() { n.runRelayReceiver(p) })
		}
	}
	return p
}

func (ps *peers) wait() {
	ps.mu.Lock()
	ps.closed = true
	ps.mu.Unlock()
	ps.wg.Wait()
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// rosterEntry is a member, as any goroutine may see it.
type rosterEntry struct {
	name   string
	epoch  uint64
	active bool
	peer   *peer
}

func (n *Node) publishRoster(d *directory) {
	var old []rosterEntry
	if shown := n.roster.Load(); shown != nil {
		old = *shown
	}
	roster := make([]rosterEntry, len(d.members))
	for i, m := range d.members {
		roster[i] = rosterEntry{m.name, m.epoch, m.active, m.peer}
		if m.peer != nil && !slices.Contains(old, roster[i]) {
			m.peer.absent.Store(0)
			if n.epoch.Load() != nil {
				n.Logger.Info(map[bool]string{true: "a node has joined", false: "a node has left"}[m.active], "node", m.name)
			}
		}
	}
	n.roster.Store(&roster)
	n.publishLevels(d)
	signal(n.peers.changed)
}

func (n *Node) sendHeartbeat() {
	n.peers.beating.Lock()
	defer n.peers.beating.Unlock()
	var epoch uint64
	if t := n.epoch.Load(); t != nil {
		epoch = t.number
	}
	n.Transport.Send(everyone, store.Fields{heartbeatMessage}.Text(n.Name).Ints(epoch, n.progress.applied.Load(), n.progress.synced.Load()).Bool(n.store.DiskFull()))
}

// receive takes a message from another node. It ignores one that it cannot read, which may be a newer release's.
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
		p.full.Store(r.Bool())
		p.unheard.Store(0)
		signal(n.peers.changed)
		if ended := (rosterEntry{name, p.epoch.Load(), false, p}); slices.Contains(*n.roster.Load(), ended) {
			n.Transport.Send(name, store.Fields{endedMessage}.Text(n.Name).Ints(ended.epoch))
		}
	case confirmMessage:
		p.out.confirm(r.Int())
	case endedMessage:
		if t := n.epoch.Load(); t != nil && t.number == r.Int() {
			t.end(errEvicted)
		}
	}
}

// DiskFull reports whether the disk of any member is too full for more messages, all of which it would have to store.
func (n *Node) DiskFull() bool {
	return n.store.DiskFull() || slices.ContainsFunc(*n.roster.Load(), func(m rosterEntry) bool { return m.active && m.peer != nil && m.peer.full.Load() })
}
