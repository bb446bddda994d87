package session

import (
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// Loan is a message of a shared subscription group, offered to a member.
//
// At QoS 1 it stays the group's until it is acknowledged, and goes back if the connection
// ends first. At QoS 2 it becomes the member's for good [MQTT-4.8.2-4], [MQTT-4.8.2-5].
type Loan struct {
	// Entry has the group's Ref, and the Terms of the member that it is offered to.
	store.Entry
	// Lender is the group. It is nil where a Loan merely holds a session's own message.
	Lender Lender

	// A member that gets a loan back is sent it as a resend.
	holder *Session
	id     uint16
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
	// Taken means that the message is on its way. At QoS 1, Acked or Detach will return the
	// loan; otherwise the session has removed it from the group's queue.
	Taken
)

// Hungry reports whether the session would take a loan at any QoS. It takes none ahead of
// its socket, so that a slow member leaves the messages to the others.
func (s *Session) Hungry() bool { return s.accepts(1) }

func (s *Session) accepts(qos mqtt.QoS) bool {
	l := s.link
	return l != nil && !l.overflowed && !s.full() && (qos == 0 || s.windowOpen() && l.paced < s.env.Budget.Page())
}

// Offer tries to deliver a group's message. Above QoS 0 it must be a kept one.
func (s *Session) Offer(loan *Loan, now store.Time) Answer {
	if !s.accepts(loan.Message.QoS) {
		return Busy
	}
	l := s.link
	if !l.fits(loan.Message, &loan.Terms) {
		return Unfit
	}
	defer func(start int) {
		l.paced += l.Len() - start
		s.flush()
	}(l.Len())
	e := store.Entry{Message: loan.Message, Terms: loan.Terms}
	if e.QoS == 1 {
		s.borrow(loan, &e, now)
		return Taken
	}
	var removal []store.Record
	if loan.Stored() {
		removal = append(removal, loan.Lender.Removal(loan.Ref))
	}
	if s.send(&e, now, removal...); e.QoS == 0 {
		s.Commit(removal...)
	}
	return Taken
}

func (s *Session) borrow(offered *Loan, e *store.Entry, now store.Time) {
	loan := *offered
	a := attempt{id: loan.id, dup: true}
	if loan.holder != s || s.window.find(a.id) >= 0 {
		a = attempt{id: s.nextID()}
	} else {
		s.window.free = 0 // the id may be one of those counted as free
	}
	if s.disk != nil {
		e.Seq = s.disk.flight.Sent
	}
	loan.holder, loan.id = s, a.id
	s.link.publish(e.Message, &e.Terms, a, now)
	s.hold(s.track(e, a.id, now), &loan)
}

// recallLoans takes the loans out of the window.
func (s *Session) recallLoans() (loans []*Loan) {
	for range s.window.Len() {
		if f := s.window.Pop(); f.copy != nil && f.copy.Lender != nil {
			loans = append(loans, f.copy)
		} else {
			s.window.Push(&flightPool, f)
		}
	}
	return loans
}
