package session

import (
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// Loan is a message of a shared subscription group, offered to a member.
//
// A persistent member adopts it, and so resends it like any of its own; store.Return can take
// it back if it is QoS 1. A clean member only borrows a QoS 1 message, which stays the group's
// until it is acknowledged. QoS 2 never goes back [MQTT-4.8.2-4], [MQTT-4.8.2-5].
type Loan struct {
	// Entry has the group's Ref and queue, and the Terms of the member that it is offered to.
	store.Entry
	// Lender is the group. It is nil where a Loan merely holds a session's own message.
	Lender Lender
}

// Lender is a group.
type Lender interface {
	// Removal returns the record that deletes a stored entry from the group's queue.
	Removal(store.Ref) store.Record
	// Repay and Recall take back a loan that was acknowledged, or was not. They are for the
	// session's owner to call, with the session unlocked.
	Repay(*Loan)
	Recall(*Loan)
}

// Answer is what becomes of an offer.
type Answer uint8

const (
	// Busy means that the session is offline or has no room.
	Busy Answer = iota
	// Unfit means that the message is too large for the client.
	Unfit
	// Forbidden means that the client may not be sent the message.
	Forbidden
	// Undecided means that the owner does not know that yet.
	Undecided
	// Taken means that the message is on its way. Either Acked or Detach will return the loan,
	// or the session has removed it from the group's queue.
	Taken
)

// Hungry reports whether the session would take a loan at any QoS. It takes none ahead of
// its socket, so that a slow member leaves the messages to the others.
func (s *Session) Hungry() bool { return s.accepts(1) }

func (s *Session) accepts(qos mqtt.QoS) bool {
	l := s.link
	return l != nil && !l.overflowed && !s.full(1) && (qos == 0 || s.invites() && int(l.paced) < s.env.Budget.Page())
}

// Offer tries to deliver a group's message. Above QoS 0 it must be a kept one.
func (s *Session) Offer(loan *Loan, now store.Time) Answer {
	if !s.accepts(loan.Message.QoS) {
		return Busy
	}
	l := s.link
	switch permit := s.owner.Permit(loan.Message, loan.Message.QoS > 0); {
	case permit == Refused:
		return Forbidden
	case !l.fits(loan.Message, &loan.Terms):
		return Unfit
	case permit != Permitted:
		return Undecided
	}
	defer func(start int) {
		l.paced += int32(l.Len() - start)
		s.flush()
	}(l.Len())
	e := store.Entry{Message: loan.Message, Terms: loan.Terms}
	if e.QoS == 1 {
		if s.disk == nil {
			s.send(&e, now)
			s.hold(s.window.At(s.window.Len()-1), new(*loan))
			return Taken
		}
		e.Group = loan.Group
	}
	var removal []store.Record
	if loan.Stored() {
		removal = append(removal, loan.Lender.Removal(loan.Ref))
	}
	if e.QoS == 0 && e.Message.QoS == 2 { // it may be lost, but a crash must not repeat it
		l.Hold(s.Commit(removal...))
		removal = nil
	}
	if s.send(&e, now, removal...); e.QoS < 2 {
		s.Commit(removal...)
	}
	return Taken
}

func (s *Session) loans() (loans []*Loan) {
	for i := range s.window.Len() {
		if held := s.window.At(i).copy; held != nil && held.Lender != nil {
			loans = append(loans, held)
		}
	}
	return loans
}
