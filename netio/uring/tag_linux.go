package uring

// request is a kind of submission. A connection has at most one request of each kind in flight.
// Each kind is a bit, so a value can also be a set of kinds.
type request uint16

const (
	receiving      request = 1 << iota // a multishot receive
	awaitingInput                      // a poll before a direct read
	awaitingHangup                     // a poll for a hangup that the receive may miss
	awaitingRoom                       // a poll before a direct write
	sending

	accepting          // a listener's multishot accept
	awaitingConnection // a listener's poll before direct accepts
	awaitingSignal     // the loop's poll of its eventfd
	cancelling
)

// tag is the user_data of a request. It holds the request's kind, and the slot and generation of
// its owner. An owner keeps its slot until its last completion. If a completion nevertheless
// arrives later, the generation prevents it from reaching the slot's next owner.
type tag uint64

func newTag(r request, slot uint32, generation uint16) tag {
	return tag(slot)<<32 | tag(generation)<<16 | tag(r)
}

func (t tag) request() request   { return request(t) }
func (t tag) generation() uint16 { return uint16(t >> 16) }
func (t tag) slot() uint32       { return uint32(t >> 32) }

// slots maps the slot number in a tag to the request's owner. It never shrinks.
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
