// Package clustertest is an in-memory cluster transport for tests. A test can cut a node's link, and can have every
// entry committed twice, as happens after a retry.
package clustertest

import (
	"bytes"
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/cluster"
)

// Network holds the replicated log and the links of all nodes. The zero value is ready to use.
type Network struct {
	// Repeat makes the log commit every entry twice. Set it before the network is used.
	Repeat bool

	mu      sync.Mutex
	changed chan struct{}
	entries [][]byte
	trimmed uint64
	bytes   uint64
	links   []*Link
	sent    map[string]int
}

// Link is one node's transport.
type Link struct {
	net *Network
	// The network's mutex guards the fields from cut to inbox.
	cut, held, closed bool
	listeners         map[string]func([]byte)
	servers           map[string]func([]byte) []byte
	inbox             []func()

	copied atomic.Uint64
	wg     sync.WaitGroup
}

var errCut = errors.New("the link is cut")

// Link adds a node to the network, and returns its transport.
func (n *Network) Link() *Link {
	l := &Link{net: n, listeners: map[string]func([]byte){}, servers: map[string]func([]byte) []byte{}}
	n.change(func() { n.links = append(n.links, l) })
	l.wg.Go(func() {
		for closed := false; !closed; {
			var calls []func()
			_ = n.await(context.Background(), func() bool {
				calls, l.inbox, closed = l.inbox, nil, l.closed
				return closed || len(calls) > 0
			})
			for _, call := range calls {
				call()
			}
		}
	})
	return l
}

// change runs f with the network locked, and wakes the callers of await.
func (n *Network) change(f func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	f()
	if n.changed != nil {
		close(n.changed)
		n.changed = nil
	}
}

func (n *Network) await(ctx context.Context, done func() bool) error {
	for {
		n.mu.Lock()
		if done() {
			n.mu.Unlock()
			return nil
		}
		if n.changed == nil {
			n.changed = make(chan struct{})
		}
		changed := n.changed
		n.mu.Unlock()
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Trimmed returns the number of entries that have been trimmed.
func (n *Network) Trimmed() (count uint64) {
	n.change(func() { count = n.trimmed })
	return count
}

// Sent returns the bytes that have been sent to a name.
func (n *Network) Sent(name string) (bytes int) {
	n.change(func() { bytes = n.sent[name] })
	return bytes
}

// Cut disconnects the node from the network, or reconnects it if cut is false.
func (l *Link) Cut(cut bool) { l.net.change(func() { l.cut = cut }) }

// Hold pauses the node's reading of the log, or resumes it if held is false.
func (l *Link) Hold(held bool) { l.net.change(func() { l.held = held }) }

func (l *Link) use(f func(*Network)) (err error) {
	l.net.change(func() {
		if l.cut || l.closed {
			err = errCut
			return
		}
		f(l.net)
	})
	return err
}

// Open implements cluster.Transport.
func (*Link) Open(context.Context, bool) (string, error) { return "memory", nil }

// Append implements cluster.Transport.
func (l *Link) Append(_ context.Context, entry []byte) error {
	if len(entry) > cluster.MaxMessage {
		panic("the entry is too large")
	}
	return l.use(func(n *Network) {
		n.entries, n.bytes = append(n.entries, entry), n.bytes+uint64(len(entry))
		if n.Repeat {
			n.entries, n.bytes = append(n.entries, entry), n.bytes+uint64(len(entry))
		}
	})
}

// Read implements cluster.Transport.
func (l *Link) Read(ctx context.Context, seq uint64) (entry []byte, err error) {
	n := l.net
	waited := n.await(ctx, func() bool {
		switch {
		case l.cut || l.held || seq > n.trimmed+uint64(len(n.entries)):
			return false
		case seq <= n.trimmed:
			err = cluster.ErrTrimmed
		default:
			entry = bytes.Clone(n.entries[seq-n.trimmed-1])
		}
		return true
	})
	return entry, errors.Join(waited, err)
}

// Log implements cluster.Transport.
func (l *Link) Log(context.Context) (info cluster.LogInfo, err error) {
	err = l.use(func(n *Network) {
		info = cluster.LogInfo{
			First: n.trimmed + 1, Last: n.trimmed + uint64(len(n.entries)), Bytes: n.bytes, Limit: 1 << 40,
			Leader: "memory", Copies: []cluster.Copy{{Server: "memory", Current: true}},
		}
	})
	return info, err
}

// Trim implements cluster.Transport.
func (l *Link) Trim(_ context.Context, seq uint64) error {
	return l.use(func(n *Network) {
		for ; n.trimmed+1 < seq; n.trimmed++ {
			n.bytes -= uint64(len(n.entries[0]))
			n.entries[0], n.entries = nil, n.entries[1:]
		}
	})
}

// Copy makes LocalCopy report that the node has a copy of the log that ends at seq. With 0, it reports no copy.
func (l *Link) Copy(seq uint64) { l.copied.Store(seq) }

// LocalCopy implements cluster.Transport.
func (l *Link) LocalCopy() (seq uint64, keeps bool) {
	seq = l.copied.Load()
	return seq, seq != 0
}

// Fault implements cluster.Transport.
func (*Link) Fault() error { return nil }

// Repair implements cluster.Transport.
func (*Link) Repair() error { return nil }

// Listen implements cluster.Transport.
func (l *Link) Listen(name string, receive func([]byte)) error {
	l.net.change(func() { l.listeners[name] = receive })
	return nil
}

// Send implements cluster.Transport.
func (l *Link) Send(name string, message []byte) {
	_ = l.use(func(n *Network) {
		if n.sent == nil {
			n.sent = map[string]int{}
		}
		n.sent[name] += len(message)
		for _, to := range n.links {
			if receive := to.listeners[name]; receive != nil && to != l && !to.cut && !to.closed {
				own := bytes.Clone(message)
				to.inbox = append(to.inbox, func() { receive(own) })
			}
		}
	})
}

// Serve implements cluster.Transport.
func (l *Link) Serve(name string, answer func([]byte) []byte) error {
	l.net.change(func() { l.servers[name] = answer })
	return nil
}

// Request implements cluster.Transport.
func (l *Link) Request(_ context.Context, name string, request []byte) ([]byte, error) {
	var server *Link
	var answer func([]byte) []byte
	_ = l.use(func(n *Network) {
		for _, to := range n.links {
			if server == nil && to.servers[name] != nil && !to.cut && !to.closed {
				server, answer = to, to.servers[name]
				server.wg.Add(1)
			}
		}
	})
	if server == nil {
		return nil, cluster.ErrUnreachable
	}
	defer server.wg.Done()
	return answer(request), nil
}

// Close implements cluster.Transport.
func (l *Link) Close() error {
	l.net.change(func() { l.closed = true })
	l.wg.Wait()
	return nil
}
