package uring

import "golang.org/x/sys/unix"

const (
	// maxSend is the most that is copied to the outbox for one connection. For more bytes, a direct
	// system call is cheaper than the copy.
	maxSend    = 8 << 10
	outboxSize = 1 << 20
	// maxSends keeps the sends of one iteration from overflowing the completion queue.
	maxSends = cqSize / 2
	// maxStalled is the number of connections with unsent bytes at which a loop stops using the
	// outbox. So a loop never holds more than maxStalled*maxSend + outboxSize unsent bytes.
	maxStalled = 256
)

// outbox holds copies of the small writes of one iteration. Its sends do not wait for room in the
// socket, so each completes as soon as it is submitted, and the next iteration can reuse all the memory.
type outbox struct {
	memory   []byte
	used     int
	sends    []send
	inflight int
	stalled  int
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

// withdraw cancels the connection's staged send, and returns its bytes. They stay valid until the
// next call of stage.
func (o *outbox) withdraw(c *conn) []byte {
	s := &o.sends[c.staged-1]
	s.conn, c.staged = nil, 0
	return o.memory[s.start:s.end]
}

func (o *outbox) submit(r *ring) {
	for _, s := range o.sends {
		if c := s.conn; c != nil {
			p := o.memory[s.start:s.end]
			o.inflight++
			r.push(sqe{opcode: opSend, fd: c.fd, addr: address(p), len: uint32(len(p)), opFlags: unix.MSG_DONTWAIT | unix.MSG_NOSIGNAL, tag: c.begin(sending)})
		}
	}
	o.recycle()
}

// completed ends a send, and returns its bytes as withdraw does.
func (o *outbox) completed(c *conn) []byte {
	p := o.withdraw(c)
	o.inflight--
	o.recycle()
	return p
}

// recycle makes the memory available again once the iteration's last send has completed.
func (o *outbox) recycle() {
	if o.inflight == 0 {
		o.sends, o.used = o.sends[:0], 0
	}
}
