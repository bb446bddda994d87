package store

import (
	"encoding/binary"
	"fmt"

	"github.com/cockroachdb/pebble/v2"
)

// Ref identifies an entry of a queue, and holds all that is needed to read or remove the entry.
type Ref struct {
	// Seq numbers a queue's messages from 1. An adopted entry (see [Progress]) has no Seq of its own. It takes the
	// Seq of the last message sent before it, and a Slot above 0, which orders the adopted entries among themselves.
	Seq, Slot uint64
	// Body is the id of the message's body, or 0 if the message is stored in the entry itself.
	Body uint64
	// Size is what the entry adds to its queue's Bytes. It is 0 if the entry is not stored.
	Size uint32
	// PacketID is set for an adopted entry, and may be set for a released entry.
	PacketID uint16
	// Released marks a QoS 2 delivery for which the client has sent PUBREC. Its message is no longer stored.
	Released bool
}

// Stored reports whether the entry is on disk.
func (r *Ref) Stored() bool { return r.Size != 0 }

// Entry is a message that is queued for one session or group.
type Entry struct {
	Message *Message
	DeliveryOptions
	Ref
	// Group is the queue of the group that an adopted entry came from, if the entry may go back there.
	Group QueueID
}

// Weight is roughly how many bytes of memory the entry uses.
func (e *Entry) Weight() int { return e.Message.Weight() + 4*len(e.IDs) }

func (b *batch) putEntry(q QueueID, e *Entry) {
	v := e.DeliveryOptions.append(appendInts(b.value[:0], e.Body, uint64(e.Size), uint64(e.PacketID), flag(e.Released), uint64(e.Group)))
	if e.Body == 0 && !e.Released {
		v = e.Message.append(v)
	}
	b.set(entryKey(b.key, q, e.Seq, e.Slot), v)
}

// entry decodes an entry without its message.
func (d *decoder) entry(key []byte) (e Entry) {
	switch place := key[min(idKeyLen, len(key)):]; len(place) {
	case 16:
		e.Slot = binary.BigEndian.Uint64(place[8:])
		fallthrough
	case 8:
		e.Seq = binary.BigEndian.Uint64(place)
	default:
		d.fail()
	}
	e.Body, e.Size, e.PacketID, e.Released = d.uint(), uint32(d.uint()), uint16(d.uint()), d.bool()
	e.Group, e.DeliveryOptions = QueueID(d.uint()), d.deliveryOptions()
	d.require(e.Stored())
	return e
}

// readMessage sets e.Message, either from the rest of the entry's value or from its body.
func (s *Store) readMessage(from pebble.Reader, e *Entry, d *decoder) error {
	switch {
	case e.Released:
	case e.Body == 0:
		e.Message = d.message().Keep()
	default:
		e.Message = s.bodyCache.get(e.Body)
		if e.Message != nil {
			break
		}
		found, err := get(from, idKey(nil, bodySpace, e.Body), func(d *decoder) { e.Message = s.bodyCache.keep(e.Body, d.message()) })
		if err == nil && !found {
			err = fmt.Errorf("message body %d is missing; %s", e.Body, checkAdvice)
		}
		return err
	}
	return nil
}

// ReadQueue returns the entries of a queue from Seq first to Seq last, without adopted entries. It stops once their
// size reaches limit. next is the Seq at which to continue.
func (s *Store) ReadQueue(q QueueID, first, last uint64, limit int) (entries []Entry, next uint64, err error) {
	snapshot := s.db.NewSnapshot()
	defer snapshot.Close()
	next = last + 1
	var bodyErr error
	err = scan(snapshot, entryKey(nil, q, first, 0), entryKey(nil, q, last, 1), func(key []byte, d *decoder) bool {
		e := d.entry(key)
		if e.Slot != 0 {
			return true
		}
		d.require(!e.Released) // unsent entries are never released, and the caller needs a message
		bodyErr = s.readMessage(snapshot, &e, d)
		entries = append(entries, e)
		limit -= int(e.Size)
		if limit <= 0 {
			next = e.Seq + 1
		}
		return bodyErr == nil && limit > 0
	})
	if err == nil {
		err = bodyErr
	}
	return entries, next, err
}

// ReadInflight returns a session's inflight entries, in the order in which they were sent, without their messages.
func (s *Store) ReadInflight(q QueueID, f Inflight) (entries []Entry, err error) {
	err = scan(s.db, entryKey(nil, q, f.Oldest, 0), entryKey(nil, q, f.Sent+1, 0), func(key []byte, d *decoder) bool {
		entries = append(entries, d.entry(key))
		return true
	})
	return entries, err
}

// ReadEntries returns the entry for each ref. An entry that has been removed or released has no message.
func (s *Store) ReadEntries(q QueueID, refs []Ref) ([]Entry, error) {
	snapshot := s.db.NewSnapshot()
	defer snapshot.Close()
	entries := make([]Entry, len(refs))
	for i, ref := range refs {
		var bodyErr error
		key, e := entryKey(nil, q, ref.Seq, ref.Slot), &entries[i]
		e.Ref = ref
		_, err := get(snapshot, key, func(d *decoder) {
			*e = d.entry(key)
			bodyErr = s.readMessage(snapshot, e, d)
		})
		if err == nil {
			err = bodyErr
		}
		if err != nil {
			return nil, err
		}
	}
	return entries, nil
}
