package uring

// request is a kind of submission. A connection has at most one of each in flight, and as each
// is a bit, a value is also a set of them.
type request uint16

const (
	receiving      request = 1 << iota // a multishot receive
	awaitingInput                      // a poll, ahead of a direct read
	awaitingHangup                     // a poll that backs up the receive
	awaitingRoom                       // a poll, ahead of a direct write
	sending

	accepting      // a listener's multishot accept
	awaitingCaller // a listener's poll, ahead of direct accepts
	awaitingSignal // the loop's poll of its eventfd
	cancelling
)

// tag is the user_data of a request: its kind, and the slot and generation of its owner. An owner
// keeps its slot until its last completion. Should one come later still, the generation keeps
// it from the slot's next owner.
type tag uint64

func newTag(r request, slot uint32, generation uint16) tag {
	return tag(slot)<<32 | tag(generation)<<16 | tag(r)
}

func (t tag) request() request   { return request(t) }
func (t tag) generation() uint16 { return uint16(t >> 16) }
func (t tag) slot() uint32       { return uint32(t >> 32) }

// slots finds an owner by the number in its tags. It is as long as the most that it ever held.
type slots[T any] struct {
	owners []*T
	free   []uint32
}

func (s *slots[T]) add(owner *T) (slot uint32) {
	if n := len(s.free); n > 0 {
		slot, s.free = s.free[n-1], s.free[:n-1]
		s.owners[slot] = owner
		return slot
	}
	s.owners = append(s.owners, owner)
	return uint32(len(s.owners) - 1)
}

func (s *slots[T]) remove(slot uint32) {
	s.owners[slot] = nil
	s.free = append(s.free, slot)
}

func (s *slots[T]) len() int { return len(s.owners) - len(s.free) }
