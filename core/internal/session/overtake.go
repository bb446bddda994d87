package session

import (
	"slices"

	"github.com/weirmq/weir/core/mqtt"
)

// While a client's socket is backed up, megabytes of messages may wait in its output. A client gives up if the answer to its
// PINGREQ or PUBLISH comes behind all of them, so control packets then overtake those messages.
//
// Control packets keep their order among themselves, and wait for the same commits as at the end of the output. A PINGRESP
// therefore still follows the answers to the client's earlier packets.

// SetBackedUp records whether the socket has left output unwritten, and returns the previous value. The host must clear the
// value while it writes the bytes from Ready, because a control packet could be inserted between them.
func (l *Link) SetBackedUp(backedUp bool) (was bool) {
	was, l.backedUp = l.backedUp, backedUp
	return was
}

// mayOvertake reports whether a control packet may come before messages that were queued earlier. A client expects no
// message of a subscription after the UNSUBACK, and no packet at all after a DISCONNECT.
func mayOvertake(t mqtt.Type) bool { return t != mqtt.UNSUBACK && t != mqtt.DISCONNECT }

// keepOrder keeps later control packets from overtaking the packet at the end of the output.
func (l *Link) keepOrder() {
	l.tail.ordered = true
	if l.extra != nil {
		l.extra.inserted = nil
	}
}

// overtake inserts a control packet as near to the front of the output as it may be. It reports false, and changes nothing, if
// the packet has to go to the end.
func (l *Link) overtake(packet []byte) bool {
	if l.tail == nil || l.tail.ordered {
		return false
	}
	x := l.ensureExtra()
	c := x.inserted
	// Control packets at the front of the output must not wait for a later LSN, and messages must come before the next ones.
	// Otherwise a client that publishes steadily would keep either from being written for ever.
	yield := c != nil && x.insertedEnd <= x.insertedBytes && c.after != l.hold
	if c == nil || yield || cap(c.buf)-len(c.buf) < len(packet) {
		prev, offset := c, x.insertedEnd
		if c == nil || yield {
			prev, offset = l.findBoundary(yield)
			x.insertedBytes = 0
		}
		if prev == nil {
			return false
		}
		if len(packet) <= headSize {
			c = newChunk(&headPool, headSize)
		} else {
			c = &chunk{buf: make([]byte, 0, len(packet))}
		}
		c.ordered, c.index, c.next, prev.next = true, prev.index, prev.next, c
		x.inserted, x.insertedEnd = c, offset
	}
	c.after = l.hold
	l.extend(c, append(c.buf, packet...))
	x.insertedEnd += len(packet)
	x.insertedBytes += len(packet)
	return true
}

// bytesPerCommit is how many bytes of messages are written, at least, between control packets that wait for different commits.
const bytesPerCommit = 256 << 10

// findBoundary returns the first chunk behind which a control packet may be inserted, and the number of unwritten bytes up to
// the end of that chunk. It returns nil if the packet could only be appended. With yield, the place is bytesPerCommit further on.
//
// The place is never before the end of the first chunk, since a layer such as TLS may have consumed the first unwritten byte.
func (o *Output) findBoundary(yield bool) (prev *chunk, offset int) {
	bytes := 0
	for c := o.head; c != nil; c = c.next {
		bytes += len(c.buf) - int(c.sent)
		if c.ordered || c == o.head {
			prev, offset = c, bytes
		}
	}
	for end := offset + bytesPerCommit; yield && offset < end && prev.next != nil; {
		prev = prev.next
		offset += len(prev.buf) - int(prev.sent)
	}
	for c := prev.next; c != nil; prev, c = c, c.next {
		offset += int(c.continued - c.sent)
		if int(c.continued) == len(c.buf) {
			continue
		}
		if c.continued > c.sent {
			// The end of the previous packet becomes a chunk of its own. It borrows the buffer of c, which is freed later.
			prev.next = &chunk{
				buf: slices.Clip(c.buf[:c.continued]), continued: c.continued, index: c.index, after: c.after, next: c,
			}
			prev, c.sent = prev.next, c.continued
		}
		return prev, offset
	}
	return nil, 0
}
