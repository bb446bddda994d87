package store

import (
	"strconv"
	"strings"
)

// MessageID identifies a message. Its upper bits are a Time, so an id is not used again even by a broker that was
// restored from a backup. The ids that are stored are also remembered, in case the clock is set back.
type MessageID uint64

// idsPerMillisecond is how many ids a Time stands for. The ids fit in 63 bits until the year 2248.
const idsPerMillisecond = 1 << 20

// String returns the id as a decimal number, or "" for 0.
func (id MessageID) String() string {
	if id == 0 {
		return ""
	}
	return strconv.FormatUint(uint64(id), 10)
}

// next returns the first id that is higher than id, and not older than now.
func (id MessageID) next(now Time) MessageID { return max(id+1, MessageID(now)*idsPerMillisecond) }

// Provenance tells where a message came from. Every message that can be stored has one, unless it was stored by a
// release that did not record it. Its ID is 0 then.
type Provenance struct {
	ID MessageID
	// ReceivedAt is when the broker accepted the message, or when a will became due.
	ReceivedAt Time
	// Publisher is the publisher's client id. It is empty for a message from the admin API, a plugin or the embedding
	// program. A stored message has only its first maxPublisher bytes.
	Publisher string
}

// SetProvenance changes a message that only the caller has. It leaves an existing kept form of the message as it is,
// since others may have that, and gives m a new kept form with the same bytes.
func (m *Message) SetProvenance(p Provenance) {
	m.Provenance = p
	if m.kept != nil {
		m.kept = m.kept.WithProvenance(p)
	}
}

// WithProvenance returns a kept message that shares the bytes of the kept message m, and has another Provenance.
func (m *Message) WithProvenance(p Provenance) *Message {
	k := new(*m)
	k.Provenance, k.kept = p, k
	return k
}

// maxPublisher bounds the stored form of a Publisher, which no limit on the size of messages counts.
const maxPublisher = 256

func cutPublisher(id string) string {
	if len(id) <= maxPublisher {
		return id
	}
	return strings.ToValidUTF8(id[:maxPublisher], "")
}

func (p *Provenance) append(dst []byte) []byte {
	return appendBytes(appendInts(dst, uint64(p.ID), uint64(p.ReceivedAt)), cutPublisher(p.Publisher))
}

// provenance decodes a Provenance, before which a value may end.
func (d *decoder) provenance() Provenance {
	if len(d.b) == 0 {
		return Provenance{}
	}
	return Provenance{MessageID(d.uint()), d.time(), d.string()}
}

// IDBlock is a range of message ids that one goroutine has reserved, so that event loops rarely write to shared memory
// for an id. The zero value is an empty block.
type IDBlock struct {
	next, end MessageID
	at        Time
}

const idBlockSize = 1 << 10

// NewMessageID returns an id that no message has had. A cluster node uses Replica.NewMessageID instead.
func (s *Store) NewMessageID(block *IDBlock, now Time) MessageID {
	for block.next == block.end || block.at != now {
		last := s.lastMessage.Load()
		if first := MessageID(last).next(now); s.lastMessage.CompareAndSwap(last, uint64(first)+idBlockSize-1) {
			*block = IDBlock{first, first + idBlockSize, now}
		}
	}
	block.next++
	return block.next - 1
}

// NewMessageID returns the id for a message that was published at the given time. It is the same on every node.
func (r *Replica) NewMessageID(at Time) MessageID {
	r.b.lastMessage = r.b.lastMessage.next(at)
	return r.b.lastMessage
}
