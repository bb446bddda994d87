package uring

import "github.com/weirmq/weir/netio"

const (
	BufferSize, FirstBuffers, MaxBuffers = bufferSize, firstBuffers, maxBuffers
	ReadSize, CQSize                     = readSize, cqSize
	MaxSend, MaxStalled, OutboxSize      = maxSend, maxStalled, outboxSize
)

// State is what tests may know of a connection, and of its loop.
type State struct {
	Receiving, Staged bool
	Held, Unsent      int
	Buffers           int
	Submissions       uint32
	Multishot         bool // the first listener's accept
}

// StateOf is for the connection's loop.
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

// AssumeBacklog changes what a connection's driver takes the listen backlog to be, and reports
// whether this kernel's multishot accept is used at all.
func AssumeBacklog(nc netio.Conn, backlog int) bool {
	c, _ := nc.(*conn)
	m := c.loop.multishots
	m.mu.Lock()
	defer m.mu.Unlock()
	m.backlog = backlog
	return m.usable
}
