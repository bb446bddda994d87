package session

import (
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// SharedDelivery is a message of a shared subscription group, offered to a member.
//
// A persistent member adopts it, and so resends it like any of its own; store.Return can take
// it back if it is QoS 1. A clean member only borrows a QoS 1 message, which stays the group's
// until it is acknowledged. QoS 2 never goes back [MQTT-4.8.2-4], [MQTT-4.8.2-5].
type SharedDelivery struct {
	// Entry has the group's Ref and queue, and the Terms of the member that it is offered to.
	store.Entry
	// From is the group. It is nil where a Loan merely holds a session's own message.
	From SharedGroup
}

// SharedGroup is a group.
type SharedGroup interface {
	// RemovalRecord returns the record that deletes a stored entry from the group's queue.
	RemovalRecord(store.Ref) store.Record
	// Acknowledge and Recall take back a loan that was acknowledged, or was not. They are for the
	// session's owner to call, with the session unlocked.
	Acknowledge(*SharedDelivery)
	Requeue(*SharedDelivery)
}

// OfferResult is what becomes of an offer.
type OfferResult uint8

const (
	// OfferBusy means that the session is offline or has no room.
	OfferBusy OfferResult = iota
	// OfferTooLarge means that the message is too large for the client.
	OfferTooLarge
	// OfferDenied means that the client may not be sent the message.
	OfferDenied
	// OfferPending means that the owner does not know that yet.
	OfferPending
	// OfferTaken means that the message is on its way. Either Acked or Detach will return the loan,
	// or the session has removed it from the group's queue.
	OfferTaken
)

// CanTakeShared reports whether the session would take a loan at any QoS. It takes none ahead of
// its socket, so that a slow member leaves the messages to the others.
func (s *Session) CanTakeShared() bool { return s.accepts(1) }

func (s *Session) accepts(qos mqtt.QoS) bool {
	l := s.link
	return l != nil && !l.overflowed && !s.full(1) && (qos == 0 || s.invites() && int(l.paced) < s.env.Budget.Page())
}

// Offer tries to deliver a group's message. Above QoS 0 it must be a kept one.
func (s *Session) Offer(loan *SharedDelivery, now store.Time) OfferResult {
	if !s.accepts(loan.Message.QoS) {
		return OfferBusy
	}
	l := s.link
	switch permit := s.owner.AuthorizeReceive(loan.Message, loan.Message.QoS > 0); {
	case permit == ReceiveDenied:
		return OfferDenied
	case !l.fits(loan.Message, &loan.DeliveryOptions):
		return OfferTooLarge
	case permit != ReceiveAllowed:
		return OfferPending
	}
	defer func(start int) {
		l.paced += int32(l.Len() - start)
		s.flush()
	}(l.Len())
	e := store.Entry{Message: loan.Message, DeliveryOptions: loan.DeliveryOptions}
	if e.QoS == 1 {
		if s.disk == nil {
			s.send(&e, now)
			s.hold(s.window.At(s.window.Len()-1), new(*loan))
			return OfferTaken
		}
		e.Group = loan.Group
	}
	var removal []store.Record
	if loan.Stored() {
		removal = append(removal, loan.From.RemovalRecord(loan.Ref))
	}
	if e.QoS == 0 && e.Message.QoS == 2 { // it may be lost, but a crash must not repeat it
		l.Hold(s.Commit(removal...))
		removal = nil
	}
	if s.send(&e, now, removal...); e.QoS < 2 {
		s.Commit(removal...)
	}
	return OfferTaken
}

func (s *Session) loans() (loans []*SharedDelivery) {
	for i := range s.window.Len() {
		if held := s.window.At(i).copy; held != nil && held.From != nil {
			loans = append(loans, held)
		}
	}
	return loans
}
