package sharedsub

import (
	"log/slog"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
)

// A member refuses a message that the hooks deny to it, or that is too large for it. If another member may still take the
// message, but not now, the group holds it, and goes on with the next. Otherwise one member that is offline, full or waiting
// for a verdict would stop all the others.
//
// A member that has not refused a held message is behind, and has a cursor among the held messages. It is offered those in
// order, and no other message until it has caught up. Every member therefore gets its messages in order. Once all cursors have
// passed a message, every member has refused it, and a review drops it or forwards it to another partition.
//
// A stored message stays where it is in the group's queue, and nothing on disk says that it is held. After a restart, the
// group goes through its queue again, and holds the same messages.
//
// The callers of the functions in this file hold the group's mutex.

// maxSteps bounds the messages that one change of a group holds, offers from the held messages, or reviews.
const maxSteps = 256

// holding reports whether the group holds any message.
func (g *Group) holding() bool { return g.held != [lanes]*heldQueue{} }

// hold sets aside the message that is being dispatched. why is the reason to report if it is dropped later.
func (g *Group) hold(in lane, e store.Entry, why session.Drop) {
	e.Message = e.Message.Keep()
	q, number := g.held[in], e.Seq
	if q == nil {
		q = g.newHeldQueue(in, e.Seq)
		g.held[in] = q
	}
	if in == storedLane {
		q.disk.expiries.Push(e, 0)
		q.disk.expiries.ScheduleSweep(g.env.Sessions.Sweeps, q.disk)
	} else {
		number = q.end
		g.memory += e.Message.Weight()
	}
	q.add(heldEntry{Entry: e, number: number, why: why}, g.env.Sessions.Budget.Page())
	q.needsReview = true
	g.newlyHeld++
	for m := range g.members {
		if m.cursors[in] == 0 && !g.hasRefused(m, e.Message) && (m.slot >= 0 || in != atMostOnceLane) {
			m.cursors[in] = number
			g.wake(m)
		}
	}
}

// reportHeld counts a message that is held for an offline member. It logs the first one, until none is held any more.
func (g *Group) reportHeld(in lane, m *store.Message) {
	if q := g.held[in]; q.reported {
		g.env.Reporter.Add(incident.SharedHeld, 1)
	} else {
		q.reported = true
		const cause = "no connected member of the group may receive it; the group's other messages are not affected"
		attrs := []slog.Attr{incident.Text("group", g.filter), incident.Text("topic", string(m.Topic))}
		g.env.Reporter.Report(incident.SharedHeld, cause, attrs...)
	}
}

// release forgets a held message that has been taken, forwarded or dropped. e is nil if the message is not in memory.
func (g *Group) release(q *heldQueue, e *heldEntry) {
	if e != nil {
		if q.lane != storedLane {
			g.memory -= e.Message.Weight()
		}
		q.remove(e)
	}
	q.count--
	if q.count == 0 {
		g.endHeld(q.lane)
	}
}

func (g *Group) dropHeld(q *heldQueue, e *heldEntry, why session.Drop) {
	g.drop(e.Entry, why)
	g.release(q, e)
}

// endHeld forgets all the held messages of a lane, if there are any.
func (g *Group) endHeld(in lane) {
	q := g.held[in]
	if q == nil {
		return
	}
	g.held[in] = nil
	if in == storedLane {
		q.disk.end()
	} else {
		g.memory -= q.weight()
	}
	for m := range g.members {
		if m.cursors[in] != 0 {
			m.cursors[in] = 0
			g.wake(m)
		}
	}
}

// isBehind reports whether the member has to be offered held messages before a new message.
func (m *Member) isBehind(message *store.Message) bool {
	if message.QoS == 0 {
		return m.cursors[atMostOnceLane] != 0
	}
	return m.cursors[storedLane] != 0 || m.cursors[memoryLane] != 0
}

// rewind makes the group offer all its held QoS 1 and 2 messages to the member, whose refusals no longer count.
func (g *Group) rewind(m *Member) {
	for in, q := range g.held[:atMostOnceLane] {
		if q != nil {
			m.cursors[in] = q.oldest
		}
	}
}

// wake makes the next catchUp offer held messages to the member.
func (g *Group) wake(m *Member) {
	if !m.woken {
		m.woken = true
		g.woken.Push(&memberPool, m)
	}
}

// memberChanged is called when a member has come online, gone offline or left, or may be able to take more.
func (g *Group) memberChanged(m *Member) {
	for _, q := range g.held {
		if q != nil {
			q.needsReview = true
			g.wake(m)
		}
	}
}

// catchUp offers held messages to the members that have been woken. They take turns.
func (g *Group) catchUp(now store.Time) {
	for steps := 0; g.woken.Len() > 0 && !g.continuing; steps++ {
		if steps == maxSteps {
			g.continueLater()
			return
		}
		m := g.woken.Pop()
		m.woken = false
		in := memoryLane // its messages are newer than the stored ones, or have no order because they have come back
		if m.cursors[storedLane] != 0 {
			in = storedLane
		}
		atMostOnce, assured := g.advance(m, atMostOnceLane, now), g.advance(m, in, now)
		if atMostOnce || assured {
			g.wake(m)
		}
	}
}

// continueLater leaves the work on held messages to the read pool, so that an event loop or the committer does little of it.
func (g *Group) continueLater() {
	if g.continuing {
		return
	}
	g.continuing = true
	g.env.Reads.Start(0, store.ClassOfRead(maxSteps), func() (store.ReadClass, error) {
		g.change(func() { g.continuing = false })
		return store.ReadDone, nil
	})
}

// advance offers a member the held message at its cursor. It reports whether it has made progress.
func (g *Group) advance(m *Member, in lane, now store.Time) bool {
	// In a cluster, the session of an offline member may move to another node, and so is not asked.
	if m.cursors[in] == 0 || m.slot < 0 && g.partition != nil || m.slot >= 0 && m.busy && in != atMostOnceLane {
		return false
	}
	q := g.held[in]
	e, at := q.find(m.cursors[in])
	m.cursors[in], q.needsReview = at, true
	switch {
	case at == q.end:
		m.cursors[in] = 0
		return true
	case e == nil:
		q.disk.awaitPage(m, at)
		return false
	case e.Message.TooLateToSend(now):
		g.dropHeld(q, e, session.Expired)
		return true
	}
	switch result := g.offerHeld(m, e, now); {
	case result == session.OfferTaken:
		g.release(q, e)
		return true
	case result == session.OfferTooLarge:
		e.why = session.TooLarge
	case result == session.OfferBusy && in == atMostOnceLane:
		e.why = session.Shed
	case result != session.OfferDenied:
		return false
	}
	m.cursors[in]++
	return true
}

// offerHeld is like offer. An offline member is only asked about the message, so that its cursor passes what it may not
// receive.
func (g *Group) offerHeld(to *Member, e *heldEntry, now store.Time) session.OfferResult {
	switch {
	case to.slot >= 0:
		return g.offer(to, &session.SharedDelivery{Entry: e.Entry, From: g}, now)
	case to.authorize(e.Message, true) == session.ReceiveDenied:
		return session.OfferDenied
	}
	return session.OfferBusy
}

// reviewHeld deals with the held messages that all members have refused.
func (g *Group) reviewHeld() {
	for _, q := range g.held {
		if q != nil && q.needsReview && !g.continuing && (len(g.online) > 0 || q.lane == atMostOnceLane) {
			q.needsReview = !g.review(q)
		}
	}
}

// review reports whether it has finished. If not, a later change of the group goes on.
func (g *Group) review(q *heldQueue) (finished bool) {
	// All members have refused the messages before refused, and in a cluster, all online members those before refusedHere.
	p, refused, refusedHere := g.partition, q.end, q.end
	for m := range g.members {
		if at := m.cursors[q.lane]; at != 0 {
			refused = min(refused, at)
			if m.slot >= 0 || p == nil {
				refusedHere = min(refusedHere, at)
			}
		}
	}
	if q.lane != atMostOnceLane && p != nil && (p.offline > 0 || p.memberLeftAt != 0) {
		refused = 0
		if len(p.others) == 0 { // all messages stay, so none has to be read
			q.reviewed = max(q.reviewed, refusedHere)
		}
	}
	for steps := 0; q.reviewed < refusedHere && q.count > 0; steps++ {
		e, at := q.find(q.reviewed)
		q.reviewed = at
		switch {
		case at >= refusedHere:
		case e == nil:
			q.disk.request(at)
			return false
		case steps == maxSteps:
			g.continueLater()
			return false
		case p != nil && p.forwarding >= maxForwarding:
			return false
		case e.why != session.Shed && g.forwardToUntried(e.Entry, e.IDs):
			g.release(q, e)
		case at < refused:
			g.dropHeld(q, e, e.why)
		default:
			q.reviewed++
		}
	}
	return true
}

// reviewAgain is for a partition. It reviews all held messages anew, since the members at other nodes have changed.
func (g *Group) reviewAgain() {
	for _, q := range g.held {
		if q != nil {
			q.reviewed, q.needsReview = q.oldest, true
		}
	}
}

// awaitsReview reports whether a partition may be about to forward held messages, which a new message must not overtake.
func (g *Group) awaitsReview(in lane) bool {
	q := g.held[in]
	return g.partition != nil && q != nil && q.reviewed < q.end
}

// oldestHeld returns the first held message of a lane, or nil. If that has to be read first, it requests the read, and
// reports that.
func (g *Group) oldestHeld(in lane) (e *heldEntry, reading bool) {
	q := g.held[in]
	if q == nil {
		return nil, false
	}
	e, at := q.find(q.oldest)
	if e == nil && at < q.end {
		q.disk.requested = at // ahead of any other request, since the group may be over its limit
		return nil, true
	}
	return e, false
}

// oldestHeldOnlyInMemory returns the first held QoS 1 or 2 message that is not stored, or nil.
func (g *Group) oldestHeldOnlyInMemory() *heldEntry {
	q := g.held[memoryLane]
	if q == nil {
		return nil
	}
	e, at := q.find(q.oldest)
	for e != nil && e.Stored() {
		e, at = q.find(at + 1)
	}
	return e
}
