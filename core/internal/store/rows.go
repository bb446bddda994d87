package store

import (
	"encoding/binary"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Session creates or updates a persistent session.
type Session struct {
	Queue              QueueID
	ClientID, Username string
	// Expiry is the Session Expiry Interval, in seconds.
	Expiry uint32
	// ExpiresAt is 0 while the client is connected.
	ExpiresAt Time
	// Window is how many deliveries could be inflight on the client's last connection.
	Window uint16
	// Profile is what hooks know about the client. It is nil if no hook has been called for the client.
	Profile *hook.Client
	// DisconnectedAt and DisconnectCause tell when and why the last connection ended. Both may be zero.
	DisconnectedAt  Time
	DisconnectCause string
	// MaybeSent is the last field of the stored value, and is left out if it is zero.
	MaybeSent MaybeSent
}

// MaybeSent says that the next Count unsent messages, up to the Seq To, may in fact have been sent before a crash.
type MaybeSent struct {
	Count int
	To    uint64
}

func (r Session) weight() int {
	return 128 + len(r.ClientID) + len(r.Username) + len(r.DisconnectCause) + profileWeight(r.Profile)
}

func (r Session) apply(b *batch) {
	b.create(r.Queue)
	b.set(rowKey(b.key, r.Queue, sessionRow), r.append(b.value[:0]))
}

func (r *Session) append(dst []byte) []byte {
	v := appendBytes(appendBytes(dst, r.ClientID), r.Username)
	v = appendInts(v, uint64(r.Expiry), uint64(r.ExpiresAt), uint64(r.Window))
	v = appendBytes(appendInts(appendProfile(v, r.Profile), uint64(r.DisconnectedAt)), r.DisconnectCause)
	if r.MaybeSent.Count > 0 {
		v = appendInts(v, uint64(r.MaybeSent.Count), r.MaybeSent.To)
	}
	return v
}

func (d *decoder) session(q QueueID) Session {
	r := Session{q, d.string(), d.string(), uint32(d.uint()), d.time(), uint16(d.uint()), nil, 0, "", MaybeSent{}}
	r.Profile = d.profile(r.ClientID, r.Username)
	if len(d.b) > 0 {
		r.DisconnectedAt, r.DisconnectCause = d.time(), d.string()
	}
	if len(d.b) > 0 {
		r.MaybeSent = MaybeSent{int(uint16(d.uint())), d.uint()}
	}
	return r
}

// Group creates the queue of a shared subscription. Filter includes "$share/NAME/".
type Group struct {
	Queue  QueueID
	Filter string
}

func (r Group) weight() int { return 128 + len(r.Filter) }

func (r Group) apply(b *batch) {
	b.create(r.Queue)
	b.set(rowKey(b.key, r.Queue, groupRow), appendBytes(b.value[:0], r.Filter))
}

// Subscription is a topic filter with its options. ID is its Subscription Identifier, or 0.
type Subscription struct {
	mqtt.Subscription
	ID uint32
	// QoS0 is the last field of the stored value, and is left out if it is zero. A RetainedReplay does not store it.
	QoS0 QoS0Policy
}

func (s *Subscription) append(dst []byte) []byte {
	return appendInts(dst, uint64(s.QoS), flag(s.NoLocal), flag(s.RetainAsPublished), uint64(s.ID))
}

func (d *decoder) subscription(filter string) Subscription {
	s := mqtt.Subscription{Filter: filter, QoS: d.qos(), NoLocal: d.bool(), RetainAsPublished: d.bool()}
	return Subscription{Subscription: s, ID: uint32(d.uint())}
}

// appendRow appends the value of a subscription's own row.
func (s *Subscription) appendRow(dst []byte) []byte {
	dst = s.append(dst)
	if s.QoS0 != StoreNoQoS0 {
		dst = appendInts(dst, uint64(s.QoS0))
	}
	return dst
}

func (d *decoder) subscriptionRow(filter string) Subscription {
	s := d.subscription(filter)
	if len(d.b) > 0 {
		policy := d.uint()
		d.require(policy <= uint64(StoreAllQoS0))
		s.QoS0 = QoS0Policy(policy)
	}
	return s
}

// putRow writes or deletes a row of a session, unless the session has ended.
func (b *batch) putRow(q QueueID, remove bool, key, value []byte) {
	switch {
	case b.queues[q] == nil:
	case remove:
		b.delete(key)
	default:
		b.set(key, value)
	}
}

// Subscribe adds, replaces or removes a session's subscription.
type Subscribe struct {
	Queue QueueID
	Subscription
	Remove bool
}

func (r Subscribe) weight() int { return 128 + len(r.Filter) }

func (r Subscribe) apply(b *batch) {
	b.putRow(r.Queue, r.Remove, append(rowKey(b.key, r.Queue, subscriptionRow), r.Filter...), r.appendRow(b.value[:0]))
}

// ReceivedID saves or removes the packet id of a QoS 2 message that a session's client has published.
type ReceivedID struct {
	fixedWeight
	Queue    QueueID
	PacketID uint16
	Remove   bool
}

func (r ReceivedID) apply(b *batch) {
	b.putRow(r.Queue, r.Remove, receivedKey(b.key, r.Queue, r.PacketID), nil)
}

func receivedKey(dst []byte, q QueueID, packetID uint16) []byte {
	return binary.BigEndian.AppendUint16(rowKey(dst, q, receivedRow), packetID)
}

// RetainedReplay saves or removes the progress of sending the retained messages to a new subscription.
type RetainedReplay struct {
	Queue QueueID
	// Number orders a session's replays.
	Number uint64
	Subscription
	// RetainSeq and From are as in a RetainedQuery.
	RetainSeq uint64
	From      string
	// After is the Seq of the last queued message that is sent before the replay. If Start is set, the commit sets
	// After to the queue's tail.
	After         uint64
	Start, Remove bool
}

func (r *RetainedReplay) weight() int { return 192 + len(r.Filter) + len(r.From) }

func (r *RetainedReplay) apply(b *batch) {
	if q := b.queues[r.Queue]; q != nil && r.Start {
		r.After = q.Tail
	}
	b.putRow(r.Queue, r.Remove, binary.BigEndian.AppendUint64(rowKey(b.key, r.Queue, replayRow), r.Number), r.appendValue(b.value[:0]))
}

func (r *RetainedReplay) appendValue(dst []byte) []byte {
	return appendInts(appendBytes(r.append(appendBytes(dst, r.Filter)), r.From), r.RetainSeq, r.After)
}

func (d *decoder) replay(q QueueID, number uint64) RetainedReplay {
	return RetainedReplay{
		Queue: q, Number: number, Subscription: d.subscription(d.string()), From: d.string(),
		RetainSeq: d.uint(), After: d.uint(),
	}
}
