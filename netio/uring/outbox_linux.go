package uring

import "golang.org/x/sys/unix"

const (
	// maxSend is the most that is copied for one connection. Beyond it, a system call costs less.
	maxSend    = 8 << 10
	outboxSize = 1 << 20
	// maxSends keeps a turn's sends from overflowing the completion queue.
	maxSends = cqSize / 2
	// maxStalled is the number of connections with unsent bytes at which a loop stops copying. It so
	// never has more of those bytes than maxStalled*maxSend + outboxSize.
	maxStalled = 256
)

// outbox holds the small writes of one turn. Its sends do not wait for room, so each completes as it
// is submitted, and the next turn has the whole memory again.
type outbox struct {
	memory  []byte
	used    int
	sends   []send
	flying  int
	stalled int
}

type send struct {
	conn       *conn // nil if the bytes have been withdrawn
	start, end int
}

func (o *outbox) open(r *ring) (err error) {
	o.memory, err = r.allocate(outboxSize)
	return err
}

// stage copies size bytes for the connection's next send, and reports whether it could.
func (o *outbox) stage(c *conn, bufs [][]byte, size int) bool {
	switch last := len(o.sends); {
	case o.stalled >= maxStalled || o.used+size > outboxSize || size > maxSend:
		return false
	case c.staged == 0 && last < maxSends:
		o.sends = append(o.sends, send{c, o.used, o.used})
		c.staged = uint16(len(o.sends))
	case c.staged == 0 || int(c.staged) != last || o.used+size-o.sends[last-1].start > maxSend:
		return false
	}
	for _, b := range bufs {
		o.used += copy(o.memory[o.used:], b)
	}
	o.sends[c.staged-1].end = o.used
	return true
}

// withdraw returns the bytes that the connection has staged, which stay valid until the next stage.
func (o *outbox) withdraw(c *conn) []byte {
	s := &o.sends[c.staged-1]
	s.conn, c.staged = nil, 0
	return o.memory[s.start:s.end]
}

func (o *outbox) submit(r *ring) {
	for _, s := range o.sends {
		if c := s.conn; c != nil {
			p := o.memory[s.start:s.end]
			o.flying++
			r.push(sqe{opcode: opSend, fd: c.fd, addr: address(p), len: uint32(len(p)), opFlags: unix.MSG_DONTWAIT | unix.MSG_NOSIGNAL, tag: c.begin(sending)})
		}
	}
	o.recycle()
}

// completed ends a send, and returns its bytes as withdraw does.
func (o *outbox) completed(c *conn) []byte {
	p := o.withdraw(c)
	o.flying--
	o.recycle()
	return p
}

// recycle frees the memory after the turn's last send.
func (o *outbox) recycle() {
	if o.flying == 0 {
		o.sends, o.used = o.sends[:0], 0
	}
}
