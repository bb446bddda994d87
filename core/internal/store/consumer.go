package store

import "encoding/binary"

// Consumer makes a session that of a durable consumer, or updates its settings. A durable consumer, such as a bridge or
// a sink, reads the session's queue from inside the process.
type Consumer struct {
	Queue QueueID
	// ID is random, and tells the consumer apart from those of the same name at other brokers.
	ID string
	ConsumerSettings
	Parked ParkedTotals
	// State is whatever the consumer itself wants to remember.
	State string
}

// ConsumerSettings are what a program has asked for. They are stored, since they also apply while it is not consuming.
type ConsumerSettings struct {
	// Kind and Target describe the consumer to operators.
	Kind, Target string
	// MaxBacklog and RefuseWhenFull take the place of the broker's limits of those names.
	MaxBacklog     int64
	RefuseWhenFull bool
}

// ParkedTotals sums up a consumer's parked messages.
type ParkedTotals struct {
	Count, Bytes int64
	// Last is the highest Number that a parked message has had.
	Last uint64
}

// Add counts a message that is parked (sign +1), or is no longer (sign -1).
func (t *ParkedTotals) Add(p *Parked, sign int64) {
	t.Count += sign
	t.Bytes += sign * p.size()
	t.Last = max(t.Last, p.Number)
}

func (r Consumer) weight() int { return 256 + len(r.Target) + len(r.State) }

func (r Consumer) apply(b *batch) {
	b.putRow(r.Queue, false, rowKey(b.key, r.Queue, consumerRow), r.append(b.value[:0]))
}

func (r *Consumer) append(dst []byte) []byte {
	dst = appendBytes(appendBytes(appendBytes(dst, r.ID), r.Kind), r.Target)
	dst = appendInts(dst, uint64(r.MaxBacklog), flag(r.RefuseWhenFull), uint64(r.Parked.Count), uint64(r.Parked.Bytes), r.Parked.Last)
	return appendBytes(dst, r.State)
}

func (d *decoder) consumer(q QueueID) Consumer {
	return Consumer{
		q, d.string(),
		ConsumerSettings{d.string(), d.string(), int64(d.uint()), d.bool()},
		ParkedTotals{int64(d.uint()), int64(d.uint()), d.uint()},
		d.string(),
	}
}

// Parked stores a message that a consumer has taken out of its queue because the message was refused for good. Append it
// together with the Consumer record that counts it.
type Parked struct {
	Queue QueueID
	// Number orders a consumer's parked messages, from 1.
	Number uint64
	At     Time
	Cause  string
	// Message must be a kept message.
	Message *Message
}

func (p *Parked) size() int64 { return int64(p.Message.Weight() + len(p.Cause)) }
func (p *Parked) weight() int { return 128 + int(p.size()) }

func (p *Parked) apply(b *batch) {
	b.putRow(p.Queue, false, parkedKey(b.key, p.Queue, p.Number), p.append(b.value[:0]))
}

func (p *Parked) append(dst []byte) []byte {
	return p.Message.appendStored(appendBytes(appendInts(dst, uint64(p.At)), p.Cause))
}

func (d *decoder) parked(q QueueID, number uint64) *Parked {
	p := &Parked{Queue: q, Number: number, At: d.time(), Cause: d.string(), Message: d.message()}
	p.Message.Provenance = d.provenance()
	p.Message = p.Message.Keep()
	return p
}

func parkedKey(dst []byte, q QueueID, number uint64) []byte {
	return binary.BigEndian.AppendUint64(idKey(dst, parkedSpace, q), number)
}

// Unpark deletes a parked message.
type Unpark struct {
	fixedWeight
	Queue  QueueID
	Number uint64
	size   int64
}

// Removal returns the record that deletes p.
func (p *Parked) Removal() Unpark { return Unpark{Queue: p.Queue, Number: p.Number, size: p.size()} }

func (r Unpark) apply(b *batch) {
	key := parkedKey(b.key, r.Queue, r.Number)
	b.freed.add(key, r.size)
	b.putRow(r.Queue, true, key, nil)
}

// Requeue adds a message that was parked to the end of its consumer's queue.
type Requeue struct {
	Queue QueueID
	// Message must be a kept message.
	Message *Message
	// Entry is filled in by the commit. It stays zero if the queue has been deleted.
	Entry Entry
}

func (r *Requeue) weight() int { return 256 + r.Message.Size() }

func (r *Requeue) apply(b *batch) {
	if q := b.touch(r.Queue); q != nil {
		options := DeliveryOptions{QoS: max(r.Message.QoS, 1), Retain: r.Message.Retain}
		r.Entry = Entry{Message: r.Message, DeliveryOptions: options, Ref: b.enqueue(q, r.Message, options, 0)}
	}
}

// ReadParked returns a consumer's parked messages with the numbers from first to last. It stops after count messages, or once
// they take limit bytes.
func (s *Store) ReadParked(q QueueID, first, last uint64, count, limit int) (list []*Parked, err error) {
	if first > last {
		return nil, nil
	}
	err = scan(s.db, parkedKey(nil, q, first), append(parkedKey(nil, q, last), 0), func(key []byte, d *decoder) bool {
		p := d.parked(q, seqOf(key))
		list, limit = append(list, p), limit-int(p.size())
		return len(list) < count && limit > 0
	})
	return list, err
}

// QoS0Policy says which QoS 0 messages a subscription stores. Those are delivered at QoS 1.
type QoS0Policy uint8

// The numbers are stored, so none may change. A policy stores all that the lower ones do.
const (
	// StoreNoQoS0 is the policy of an ordinary client.
	StoreNoQoS0 QoS0Policy = 0
	// StoreRetainedQoS0 keeps another broker's retained messages in step with this broker's through an outage.
	StoreRetainedQoS0 QoS0Policy = 1
	// StoreAllQoS0 is only for consumers.
	StoreAllQoS0 QoS0Policy = 2
)

// Stores reports whether the policy stores m, if m is at QoS 0.
func (p QoS0Policy) Stores(m *Message) bool {
	return p == StoreAllQoS0 || p == StoreRetainedQoS0 && m.Retain
}
