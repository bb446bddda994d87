package store

import (
	"errors"
	"fmt"
)

// This file encodes records for the replicated journal. Like the keys and values, the encoding is a stored format:
// kinds and fields may be added, but never changed or removed.

// Kind is the first byte of an encoded record. The numbers are stored, so none may change or be reused.
type Kind byte

const (
	publishKind   Kind = 1
	progressKind  Kind = 2
	sessionKind   Kind = 3
	subscribeKind Kind = 4
	receiveKind   Kind = 5
	replayKind    Kind = 6
	returnKind    Kind = 7
	willKind      Kind = 8
	deleteKind    Kind = 9
	sweepKind     Kind = 10
	// Feature level 2:
	consumerKind Kind = 11
	parkedKind   Kind = 12
	unparkKind   Kind = 13
	requeueKind  Kind = 14
	// The kinds from 64 on belong to package cluster.
)

// ExternalRecord is embedded by a type of another package to make it a Record, so that it keeps its order in the
// journal. It changes nothing in the store: package cluster encodes the record and acts on it.
type ExternalRecord struct{ Weight int }

func (ExternalRecord) apply(*batch)  {}
func (r ExternalRecord) weight() int { return 128 + r.Weight }

// Unwrap returns the record of this package that r embeds. If r embeds none, it returns r.
func Unwrap(r Record) Record {
	if own, ok := r.(interface{ unwrap() Record }); ok {
		return own.unwrap()
	}
	return r
}

func (p *Publish) unwrap() Record        { return p }
func (r *Requeue) unwrap() Record        { return r }
func (r *RetainedReplay) unwrap() Record { return r }
func (r *ReturnToGroup) unwrap() Record  { return r }

// Fields builds an encoding from the same varints and byte strings as a stored value.
type Fields []byte

// Ints appends numbers.
func (f Fields) Ints(values ...uint64) Fields { return appendInts(f, values...) }

// Bool appends a flag.
func (f Fields) Bool(set bool) Fields { return appendInts(f, flag(set)) }

// Text appends a string.
func (f Fields) Text(s string) Fields { return appendBytes(f, s) }

// Bytes appends a byte string.
func (f Fields) Bytes(b []byte) Fields { return appendBytes(f, b) }

// Message appends a message.
func (f Fields) Message(m *Message) Fields { return m.append(f) }

// Provenance appends a message's Provenance. A release that does not know that field can skip it only at the end of a
// record.
func (f Fields) Provenance(m *Message) Fields { return m.Provenance.append(f) }

// Record appends a record that Unwrap has returned. It must not be an ExternalRecord.
func (f Fields) Record(record Record) Fields {
	switch r := record.(type) {
	case *Publish:
		f = append(f, byte(publishKind)).Message(r.Message).Bool(r.RetainSeq != 0).Text(r.Message.Publisher).Ints(uint64(len(r.Targets)))
		for i := range r.Targets {
			f = r.Targets[i].append(f.Ints(uint64(r.Targets[i].Queue)))
		}
		return f
	case *Requeue:
		return append(f, byte(requeueKind)).Ints(uint64(r.Queue)).Message(r.Message).Provenance(r.Message)
	case Consumer:
		return r.append(append(f, byte(consumerKind)).Ints(uint64(r.Queue)))
	case *Parked:
		return r.append(append(f, byte(parkedKind)).Ints(uint64(r.Queue), r.Number))
	case Unpark:
		return append(f, byte(unparkKind)).Ints(uint64(r.Queue), r.Number, uint64(r.size))
	case *Progress:
		return r.append(append(f, byte(progressKind)))
	case Session:
		return r.append(append(f, byte(sessionKind)).Ints(uint64(r.Queue)))
	case Subscribe:
		return r.appendRow(append(f, byte(subscribeKind)).Ints(uint64(r.Queue)).Bool(r.Remove).Text(r.Filter))
	case ReceivedID:
		return append(f, byte(receiveKind)).Ints(uint64(r.Queue), uint64(r.PacketID)).Bool(r.Remove)
	case *RetainedReplay:
		return r.appendValue(append(f, byte(replayKind)).Ints(uint64(r.Queue), r.Number).Bool(r.Start).Bool(r.Remove))
	case *ReturnToGroup:
		return append(f, byte(returnKind)).Ints(uint64(r.Session), uint64(r.Group))
	case Will:
		f = append(f, byte(willKind)).Text(r.ClientID).Bool(r.Message != nil)
		if r.Message == nil {
			return f
		}
		return r.append(f)
	case DeleteQueue:
		return append(f, byte(deleteKind)).Ints(uint64(r.Queue))
	case sweep:
		return append(f, byte(sweepKind)).Ints(uint64(r.now))
	}
	panic(fmt.Sprintf("a %T has no place in a replicated journal", record))
}

func (p *Progress) append(f Fields) Fields {
	f = (&Position{Inflight: p.Inflight}).appendCounts(f.Ints(uint64(p.Queue)))
	f = f.Ints(uint64(len(p.Adopted)))
	for i := range p.Adopted {
		e := &p.Adopted[i]
		f = e.DeliveryOptions.append(e.Ref.append(f).Ints(uint64(e.Group)).Message(e.Message))
	}
	for _, refs := range [][]Ref{p.Released, p.Removed} {
		f = f.Ints(uint64(len(refs)))
		for _, ref := range refs {
			f = ref.append(f)
		}
	}
	for i := range p.Adopted {
		f = f.Provenance(p.Adopted[i].Message)
	}
	return f.Ints(p.Inflight.OldestSlot, p.Expiry.Tail, uint64(p.Expiry.ExpiresFrom))
}

func (r *Ref) append(f Fields) Fields {
	return f.Ints(r.Seq, r.Slot, r.Body, uint64(r.Size), uint64(r.PacketID), flag(r.Released))
}

// Reader decodes Fields. After a read past the end, it returns zero values and Err returns an error.
type Reader struct{ d decoder }

// NewReader returns a reader of b. The byte strings and messages that it returns borrow from b.
func NewReader(b []byte) Reader { return Reader{decoder{b: b}} }

// More reports whether any input is left.
func (r *Reader) More() bool { return len(r.d.b) > 0 }

// Err returns an error if a field was missing or out of range.
func (r *Reader) Err() error {
	if r.d.damaged {
		return errUnreadable
	}
	return nil
}

var errUnreadable = errors.New("it is damaged, or comes from a newer release")

// Fail marks the input as unreadable, so that Err returns an error.
func (r *Reader) Fail() { r.d.fail() }

// Int reads a number.
func (r *Reader) Int() uint64 { return r.d.uint() }

// Count reads the length of a list whose elements follow.
func (r *Reader) Count() int { return r.d.count() }

// Bool reads a flag.
func (r *Reader) Bool() bool { return r.d.bool() }

// Text reads a string.
func (r *Reader) Text() string { return r.d.string() }

// Bytes reads a byte string.
func (r *Reader) Bytes() []byte { return r.d.bytes() }

// Rest returns all the remaining input.
func (r *Reader) Rest() (rest []byte) {
	rest, r.d.b = r.d.b, nil
	return rest
}

// Message reads a message into m.
func (r *Reader) Message(m *Message) { *m = *r.d.message() }

// Provenance reads a Provenance, or returns the zero value if the input has ended.
func (r *Reader) Provenance() Provenance { return r.d.provenance() }

// Record reads the fields of a record of this package. The result does not borrow from the input.
func (r *Reader) Record(kind Kind) Record {
	switch d := &r.d; kind {
	case publishKind:
		p := &Publish{Message: d.message().Keep(), RetainSeq: d.uint()}
		p.Message.Publisher = d.string()
		for range d.count() {
			p.Targets = append(p.Targets, Target{Queue: QueueID(d.uint()), DeliveryOptions: d.deliveryOptions()})
		}
		return p
	case progressKind:
		return d.progress()
	case sessionKind:
		return d.session(QueueID(d.uint()))
	case subscribeKind:
		return Subscribe{Queue: QueueID(d.uint()), Remove: d.bool(), Subscription: d.subscriptionRow(d.string())}
	case receiveKind:
		return ReceivedID{Queue: QueueID(d.uint()), PacketID: uint16(d.uint()), Remove: d.bool()}
	case replayKind:
		queue, number, start, remove := QueueID(d.uint()), d.uint(), d.bool(), d.bool()
		replay := d.replay(queue, number)
		replay.Start, replay.Remove = start, remove
		return &replay
	case returnKind:
		return &ReturnToGroup{Session: QueueID(d.uint()), Group: QueueID(d.uint())}
	case willKind:
		id := d.string()
		if !d.bool() {
			return Will{ClientID: id}
		}
		return d.will(id)
	case deleteKind:
		return DeleteQueue{Queue: QueueID(d.uint())}
	case sweepKind:
		return sweep{d.time()}
	case consumerKind:
		return d.consumer(QueueID(d.uint()))
	case parkedKind:
		return d.parked(QueueID(d.uint()), d.uint())
	case unparkKind:
		return Unpark{Queue: QueueID(d.uint()), Number: d.uint(), size: int64(d.uint())}
	case requeueKind:
		queue, m := QueueID(d.uint()), d.message()
		m.Provenance = d.provenance()
		return &Requeue{Queue: queue, Message: m.Keep()}
	}
	r.Fail()
	return nil
}

func (d *decoder) progress() *Progress {
	p := &Progress{Queue: QueueID(d.uint()), Inflight: d.positionCounts().Inflight}
	for range d.count() {
		p.Adopted = append(p.Adopted, Entry{Ref: d.ref(), Group: QueueID(d.uint()), Message: d.message().Keep(), DeliveryOptions: d.deliveryOptions()})
	}
	for _, refs := range []*[]Ref{&p.Released, &p.Removed} {
		for range d.count() {
			*refs = append(*refs, d.ref())
		}
	}
	for i := range p.Adopted {
		p.Adopted[i].Message.Provenance = d.provenance()
	}
	if len(d.b) > 0 {
		p.Inflight.OldestSlot, p.Expiry = d.uint(), ExpiryBound{d.uint(), d.time()}
	}
	return p
}

func (d *decoder) ref() Ref {
	return Ref{d.uint(), d.uint(), d.uint(), uint32(d.uint()), uint16(d.uint()), d.bool()}
}
