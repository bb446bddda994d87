package store

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/cockroachdb/pebble/v2"

	"github.com/weirmq/weir/core/internal/store/commitlog"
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

// AfterRelease returns the Ref that the entry has once it is released.
func (r Ref) AfterRelease() Ref {
	r.Body, r.Released = 0, true
	return r
}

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

// holdsMessage reports whether the entry's stored value ends with its message.
func (e *Entry) holdsMessage() bool { return e.Body == 0 && !e.Released }

// appendHead appends the entry's stored value without its message.
func (e *Entry) appendHead(dst []byte) []byte {
	return e.DeliveryOptions.append(appendInts(dst, e.Body, uint64(e.Size), uint64(e.PacketID), flag(e.Released), uint64(e.Group)))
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

// adoptedID identifies an adopted entry.
type adoptedID struct {
	queue     QueueID
	seq, slot uint64
}

// addEntry adds an entry to a queue that the batch has touched.
func (b *batch) addEntry(q *queue, e *Entry) {
	payloadAt := commitlog.Position{Segment: b.segment()}
	if key, head := entryKey(b.key, q.id, e.Seq, e.Slot), e.appendHead(b.value[:0]); e.holdsMessage() {
		payloadAt = b.logMessage(key, head, e.Message)
	} else {
		b.logSet(key, head)
	}
	b.recent.addEntry(q, e, payloadAt)
	b.adjustSize(q, e.Size, +1)
}

// releaseEntry replaces an entry with one that has no message.
func (b *batch) releaseEntry(q *queue, ref *Ref) {
	b.dropBody(&q.extent, ref.Body)
	released := Entry{DeliveryOptions: DeliveryOptions{QoS: 2}, Ref: ref.AfterRelease()}
	if e := q.findRecent(ref); e != nil {
		b.logSet(entryKey(b.key, q.id, ref.Seq, ref.Slot), released.appendHead(b.value[:0]))
		b.recent.replaceEntry(e, released)
		return
	}
	b.dropMessageOf(q, ref)
	b.set(entryKey(b.key, q.id, ref.Seq, ref.Slot), released.appendHead(b.value[:0]))
}

// removeEntry removes an entry from a queue that the batch has touched.
func (b *batch) removeEntry(q *queue, ref *Ref) {
	b.dropBody(&q.extent, ref.Body)
	b.adjustSize(q, ref.Size, -1)
	if e := q.findRecent(ref); e != nil {
		b.logDelete(entryKey(b.key, q.id, ref.Seq, ref.Slot))
		b.recent.removeEntry(q, e)
		return
	}
	b.dropMessageOf(q, ref)
	if key := entryKey(b.key, q.id, ref.Seq, ref.Slot); ref.Slot == 0 && !ref.Released {
		b.singleDelete(key)
	} else {
		b.delete(key)
	}
	if ref.Slot != 0 {
		b.removedAdopted[adoptedID{q.id, ref.Seq, ref.Slot}] = struct{}{}
	}
}

// dropMessageOf is dropMessage for an entry in Pebble. It reads the entry only if its payload may be in the commit log.
func (b *batch) dropMessageOf(q *queue, ref *Ref) {
	if ref.Body != 0 || ref.Released {
		return
	}
	b.key = entryKey(b.key, q.id, ref.Seq, ref.Slot)
	if b.log == nil || int(ref.Size) < b.sizes.Payload {
		b.freed.add(b.key, int64(ref.Size))
		return
	}
	if b.entryIter == nil {
		var err error
		b.entryIter, err = b.db.NewIter(&pebble.IterOptions{LowerBound: []byte{entrySpace}, UpperBound: []byte{entrySpace + 1}})
		b.check(err)
	}
	iter := b.entryIter
	if b.err != nil {
		return
	}
	if !iter.SeekGE(b.key) || !bytes.Equal(iter.Key(), b.key) {
		b.check(iter.Error())
		return
	}
	d := decoder{b: iter.Value()}
	if e := d.entry(iter.Key()); e.holdsMessage() {
		b.dropMessage(iter.Key(), &d)
	}
	b.check(errors.Join(iter.Error(), d.check(iter.Key())))
}

func (b *batch) closeEntryIter() {
	if b.entryIter != nil {
		b.check(b.entryIter.Close())
		b.entryIter = nil
	}
}

// dropMessage accounts for the space of the message that is next in d, whose key is being deleted from Pebble.
func (b *batch) dropMessage(key []byte, d *decoder) {
	b.freed.add(key, int64(len(d.b)))
	_, payload := d.storedMessage()
	b.dropPayload(payload)
}
