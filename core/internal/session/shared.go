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

// MaxPacket returns the size of the largest packet that the client accepts, or 0 if it is offline.
func (s *Session) MaxPacket() uint32 {
	if s.link == nil {
		return 0
	}
	return s.link.MaxPacket
}

func (s *Session) accepts(qos mqtt.QoS) bool {
	l := s.link
	if l == nil || l.overflowed || s.full(1) {
		return false
	}
	return qos == 0 || s.canSendDeferrable() && int(l.paced) < s.env.Budget.Page() && l.intake().allows(s.window.Len())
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
	if e.QoS < 2 && removal != nil {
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

// Intake limits how many messages a member takes from its groups, if its last connection left many unacknowledged.
//
// A member normally fills its whole window. When it disconnects, the unacknowledged messages go back to their groups and
// are sent again, so a member that reconnects after every 100 messages would have each one sent, and stored, ten times.
// The next connection is therefore expected to acknowledge as many messages as the last one did, and it gets only that
// many and a margin. The limit rises again as the connection outlasts that expectation, and whenever the client is
// silent for a while, since the client may be collecting a batch to acknowledge.
//
// An Intake outlives connections, and the session's lock guards it. The zero value sets no limit.
type Intake struct {
	// acked counts the deliveries that this connection has acknowledged, and expected those of the last connection.
	acked, expected int64
	ackedAtRelax    int64 // the value of acked at the last call of RelaxIntake
	margin          int32 // 0 if there is no limit
	connected       bool
}

// minIntakeMargin is the least number of inflight messages that an Intake allows.
const minIntakeMargin = 8

// LimitsNextConnection reports whether the member is offline, and will begin its next connection with a limit.
func (in *Intake) LimitsNextConnection() bool { return !in.connected && in.margin != 0 }

// allows reports whether a member with the given number of inflight deliveries may take another. in may be nil.
func (in *Intake) allows(inflight int) bool {
	return in == nil || in.margin == 0 || int64(inflight) < int64(in.margin)+max(in.expected-in.acked, in.surplus()/2)
}

// surplus returns how many more deliveries the connection has acknowledged than expected.
func (in *Intake) surplus() int64 { return max(in.acked-in.expected, 0) }

// limits reports whether the Intake may still keep the member from filling a window of the given size. The member's
// allowance is lowest once it has acknowledged all the messages that it was expected to.
func (in *Intake) limits(window uint16) bool {
	return in.margin != 0 && int64(in.margin)+in.surplus()/2 < int64(window)
}

// BeginIntake makes in limit the session's connection, and record how that connection ends. It does nothing if the
// session is offline or has begun already. If it reports true, the host must call RelaxIntake at intervals.
func (s *Session) BeginIntake(in *Intake) (limited bool) {
	if s.link == nil || s.link.intake() != nil {
		return false
	}
	s.link.ensureExtra().intake, in.connected = in, true
	in.ackedAtRelax = -1 // the first call may come at once, and so proves no silence
	return in.limits(s.link.Window)
}

// RelaxIntake doubles the margin of the session's Intake if nothing has been acknowledged since the last call. It
// reports whether a limit remains, so that the host must call it again.
func (s *Session) RelaxIntake() (limited bool) {
	if s.link == nil {
		return false
	}
	in := s.link.intake()
	if in == nil || !in.limits(s.link.Window) {
		return false
	}
	if in.acked == in.ackedAtRelax {
		in.margin *= 2
		s.requestFlush()
	}
	in.ackedAtRelax = in.acked
	return in.limits(s.link.Window)
}

// endIntake decides the limit for the next connection. There is none unless the messages that go back to their groups
// are more than a quarter of those that were acknowledged.
func (s *Session) endIntake() {
	in := s.link.intake()
	if in == nil {
		return
	}
	var unacked int64
	if in.limits(s.link.Window) {
		unacked = int64(s.link.Window) // without the limit, the connection might have left that many
	} else {
		for i := range s.window.Len() {
			if f := s.window.At(i); f.group != 0 || f.inMemory != nil && f.inMemory.From != nil {
				unacked++
			}
		}
	}
	acked := in.acked
	*in = Intake{}
	if unacked > 2*minIntakeMargin+acked/4 {
		in.expected, in.margin = acked, int32(minIntakeMargin+acked/16)
	}
}
