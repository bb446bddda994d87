package uring

import "github.com/weirmq/weir/netio"

const (
	BufferSize, FirstBuffers, MaxBuffers = bufferSize, firstBuffers, maxBuffers
	ReadSize, CQSize                     = readSize, cqSize
	MaxSend, MaxStalled, OutboxSize      = maxSend, maxStalled, outboxSize
)

// State is the state of a connection and its loop that tests can inspect.
type State struct {
	Receiving, Staged bool
	Held, Unsent      int
	Buffers           int
	Submissions       uint32
	Multishot         bool // whether the first listener has a multishot accept
}

// StateOf returns a connection's state. Call it only on the connection's loop.
func StateOf(nc netio.Conn) State {
	c, _ := nc.(*conn)
	l := c.loop
	return State{
		Receiving: c.inflight&receiving != 0, Staged: c.staged != 0, Held: c.held.Len(), Unsent: c.unsent.Len(),
		Buffers: int(l.buffers.inUse), Submissions: l.ring.pushed, Multishot: l.listeners.owners[0].inflight == accepting,
	}
}

// Descriptor returns a connection's socket.
func Descriptor(nc netio.Conn) int {
	c, _ := nc.(*conn)
	return int(c.fd)
}

// AssumeBacklog sets the size that a connection's driver assumes for the listen backlog. It reports
// whether multishot accepts are used on this kernel at all.
func AssumeBacklog(nc netio.Conn, backlog int) bool {
	c, _ := nc.(*conn)
	m := c.loop.multishots
	m.mu.Lock()
	defer m.mu.Unlock()
	m.backlog = backlog
	return m.usable
}
