package session

import (
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// SharedDelivery is a message of a shared subscription group that is offered to one member.
//
// A persistent member adopts the message: it moves the message into its own stored queue, and resends it like any
// other. A [store.ReturnToGroup] can move a QoS 1 message back to the group. A clean member has no stored queue, so a QoS 1
// message stays the group's until the member acknowledges it. A QoS 2 message never goes back to the group
// [MQTT-4.8.2-4], [MQTT-4.8.2-5].
type SharedDelivery struct {
	// Entry has the message's Ref in the group's queue, that queue's id, and the member's DeliveryOptions.
	store.Entry
	// From is the group. It is nil when a session uses this type only to hold an inflight message of its own.
	From SharedGroup
}

// SharedGroup is the shared subscription group that a SharedDelivery comes from.
type SharedGroup interface {
	// RemovalRecord returns the record that deletes a stored entry from the group's queue.
	RemovalRecord(store.Ref) store.Record
	// Acknowledge ends a delivery that the member has acknowledged, and Requeue takes back one that it has not. The
	// host calls both, with the session unlocked.
	Acknowledge(*SharedDelivery)
	Requeue(*SharedDelivery)
}

// OfferResult is the outcome of Session.Offer.
type OfferResult uint8

const (
	// OfferBusy means that the session is offline or has no room.
	OfferBusy OfferResult = iota
	// OfferTooLarge means that the message is too large for the client.
	OfferTooLarge
	// OfferDenied means that the client is not authorized to receive the message.
	OfferDenied
	// OfferPending means that the authorization has not been decided yet.
	OfferPending
	// OfferTaken means that the message has been sent. Either the session has removed it from the group's queue, or
	// Acked or Detach will return the SharedDelivery later.
	OfferTaken
)

// CanTakeShared reports whether the session has room for a group's message of any QoS. A session whose socket is a
// page behind has none, so that a slow member leaves the messages to the other members.
func (s *Session) CanTakeShared() bool { return s.accepts(1) }

func (s *Session) accepts(qos mqtt.QoS) bool {
	l := s.link
	return l != nil && !l.overflowed && !s.full(1) && (qos == 0 || s.canSendDeferrable() && int(l.paced) < s.env.Budget.Page())
}

// Offer tries to deliver a group's message. If its QoS is 1 or 2, it must be a kept message.
func (s *Session) Offer(shared *SharedDelivery, now store.Time) OfferResult {
	if !s.accepts(shared.Message.QoS) {
		return OfferBusy
	}
	l := s.link
	switch verdict := s.host.AuthorizeReceive(shared.Message, shared.Message.QoS > 0); {
	case verdict == ReceiveDenied:
		return OfferDenied
	case !l.fits(shared.Message, &shared.DeliveryOptions):
		return OfferTooLarge
	case verdict != ReceiveAllowed:
		return OfferPending
	}
	defer func(start int) {
		l.paced += int32(l.Len() - start)
		s.requestFlush()
	}(l.Len())
	e := store.Entry{Message: shared.Message, DeliveryOptions: shared.DeliveryOptions}
	if e.QoS == 1 {
		if s.disk == nil {
			s.send(&e, now)
			s.setMessage(s.window.At(s.window.Len()-1), new(*shared))
			return OfferTaken
		}
		e.Group = shared.Group
	}
	var removal []store.Record
	if shared.Stored() {
		removal = append(removal, shared.From.RemovalRecord(shared.Ref))
	}
	if e.QoS == 0 && e.Message.QoS == 2 {
		// A QoS 2 message that is downgraded to QoS 0 may be lost, but must not be repeated after a crash. So its
		// removal has to be durable before it is sent.
		l.Hold(s.AppendChanges(removal...))
		removal = nil
	}
	s.send(&e, now, removal...)
	if e.QoS < 2 {
		s.AppendChanges(removal...)
	}
	return OfferTaken
}

// sharedDeliveries returns the inflight deliveries whose messages still belong to a group.
func (s *Session) sharedDeliveries() (shared []*SharedDelivery) {
	for i := range s.window.Len() {
		if d := s.window.At(i).inMemory; d != nil && d.From != nil {
			shared = append(shared, d)
		}
	}
	return shared
}
