package sharedsub

import (
	"cmp"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/trace"
	"github.com/weirmq/weir/sdk/go/hook"
)

// currentDispatch is the message that the group is trying to give to a member. A group has one at QoS 0, and one above.
//
// Asynchronous receive verdicts are cached for 1 s. In a large group the first would expire before the last arrives,
// and the group would ask for ever. So each message gets a number, and a member remembers the number that it was
// denied, until the policy or its profile changes.
type currentDispatch struct {
	message *store.Message
	number  uint64
	// waitUntil is when the message stops waiting for the verdicts of offline members, or 0 if it has not begun to.
	waitUntil store.Time
}

func (g *Group) wasDenied(m *Member, message *store.Message) bool {
	i := min(message.QoS, 1)
	return m.denied[i] == g.current[i].number
}

func (g *Group) noteDenied(m *Member, message *store.Message) {
	i := min(message.QoS, 1)
	m.denied[i] = g.current[i].number
}

// hasRefused reports whether the message that is being dispatched is denied to the member, or too large for it.
func (g *Group) hasRefused(m *Member, message *store.Message) bool {
	i := min(message.QoS, 1)
	return m.denied[i] == g.current[i].number || m.tooLarge[i] == g.current[i].number
}

// dispatchAssured dispatches QoS 1 and 2 messages until one has to wait.
func (g *Group) dispatchAssured(now store.Time) {
	for len(g.online) > 0 && g.dispatchOldest(now) {
		if g.newlyHeld >= maxSteps {
			g.continueLater()
			return
		}
	}
}

// dispatchOldest dispatches the oldest QoS 1 or 2 message. It reports false if there is none, or if that has to wait.
func (g *Group) dispatchOldest(now store.Time) bool {
	q := &g.returned
	if q.Len() == 0 && (g.backlog.Queue == 0 || !g.backlog.Pending()) {
		q = &g.waiting
	}
	if q.Len() > 0 {
		q.At(0).IDs = nil // they are the last member's subscription identifiers, not partitions that were tried
		done := g.dispatch(memoryLane, q.At(0), now)
		if done {
			g.pop(q)
		}
		return done
	}
	e := g.peekStored()
	if e == nil || !g.dispatch(storedLane, &session.SharedDelivery{Entry: *e, From: g}, now) {
		return false
	}
	g.backlog.Take()
	return true
}

// dispatch gives a message to a member, forwards it to another partition, holds it or drops it. It reports false if the
// message has to wait instead. A QoS 0 message waits only for a receive verdict.
func (g *Group) dispatch(from lane, d *session.SharedDelivery, now store.Time) bool {
	current := &g.current[min(d.Message.QoS, 1)]
	if current.message != d.Message {
		current.number, current.waitUntil = current.number+1, 0
	}
	tried := d.IDs // see forward.go; an offer to a member overwrites them
	done := g.offerOrDecide(from, d, tried, now)
	current.message = nil
	if !done {
		current.message, d.IDs = d.Message.Keep(), tried
	}
	return done
}

// offerOrDecide offers a message to the online members. If none takes it, their answers decide what becomes of it.
func (g *Group) offerOrDecide(from lane, d *session.SharedDelivery, tried []uint32, now store.Time) (done bool) {
	m := d.Message
	if m.TooLateToSend(now) {
		g.drop(d.Entry, session.Expired)
		return true
	}
	results := g.offerToEach(d, now)
	if results[session.OfferTaken] > 0 {
		return true
	}
	e, assured, why := d.Entry, m.QoS > 0, session.DeniedToGroup
	e.IDs = tried
	switch {
	case !assured && results[session.OfferBusy] > 0:
		why = session.Shed
	case results[session.OfferTooLarge] > 0:
		why = session.TooLarge
	}
	switch {
	case results[session.OfferPending] > 0, assured && results[session.OfferBusy] > 0:
		// Holding the message helps only if some member has refused it, and so can go on to the next.
		if results[session.OfferDenied]+results[session.OfferTooLarge] == 0 || !assured && g.memoryExceeds(4) {
			return false
		}
		g.hold(from, e, why)
	case assured && g.awaitsReview(from):
		g.hold(from, e, why)
	case why != session.Shed && g.forwardToUntried(e, tried):
	case assured && results[session.OfferDenied] > 0:
		return g.decideForOfflineMembers(from, e, why, now)
	default:
		g.drop(e, why)
	}
	return true
}

// offerToEach offers a message to each online member until one takes it, beginning after the last one that had a turn.
// It counts their answers.
func (g *Group) offerToEach(d *session.SharedDelivery, now store.Time) (results [session.OfferTaken + 1]int) {
	for range g.online {
		g.turn = (g.turn + 1) % len(g.online)
		result := g.offerCurrent(g.online[g.turn], d, now)
		results[result]++
		if result == session.OfferTaken {
			break
		}
	}
	return results
}

// offerCurrent offers a member the message that is being dispatched, and remembers a refusal.
func (g *Group) offerCurrent(to *Member, d *session.SharedDelivery, now store.Time) session.OfferResult {
	m := d.Message
	switch {
	case g.wasDenied(to, m):
		return session.OfferDenied
	case m.QoS > 0 && (to.busy || to.isBehind(m)):
		return session.OfferBusy
	case to.isBehind(m):
		return session.OfferPending
	}
	result := g.offer(to, d, now)
	if result == session.OfferDenied {
		g.noteDenied(to, m)
	} else if i := min(m.QoS, 1); result == session.OfferTooLarge {
		to.tooLarge[i] = g.current[i].number
	}
	return result
}

// offer offers a message to an online member.
func (g *Group) offer(to *Member, d *session.SharedDelivery, now store.Time) session.OfferResult {
	d.DeliveryOptions, d.Group = to.options.Delivery(d.Message), g.backlog.Queue
	to.client.Mutex.Lock()
	result := to.client.Session.Offer(d, now)
	switch {
	case result == session.OfferPending:
		to.wakeWhenReady()
	case result == session.OfferBusy && d.Message.QoS > 0:
		to.busy = true
		to.wakeWhenReady()
	}
	to.client.Mutex.Unlock()
	if result != session.OfferTaken {
		return result
	}
	if held := g.heldOnDisk(); held != nil && d.Stored() && d.QoS == 1 && to.client.Queue == 0 {
		held.lent[d.Seq] = struct{}{}
	}
	if g.tracing() {
		g.env.Traces.GroupDispatched(g, d.Message, to.client.ID)
	}
	return result
}

// offlineVerdictWait is how many milliseconds a message waits for the verdicts of offline members before it is held. A message
// that nobody may receive is then normally dropped at once, and is not reported as held.
const offlineVerdictWait = 20

// decideForOfflineMembers is for a QoS 1 or 2 message that all online members have refused. It holds the message if the hooks
// allow it to an offline member, or are slow to answer for one. Otherwise an online member with few rights could make the group
// lose what the others may read. It reports false if the message has to wait.
func (g *Group) decideForOfflineMembers(from lane, e store.Entry, why session.Drop, now store.Time) (done bool) {
	verdict, current := session.ReceiveAllowed, &g.current[1]
	if !g.clusterHasOfflineMember() {
		verdict = g.authorizeOffline(e.Message)
	}
	if verdict == session.ReceiveDenied {
		g.drop(e, why)
		return true
	}
	if verdict == session.ReceivePending && g.held[from] == nil {
		current.waitUntil = cmp.Or(current.waitUntil, now+offlineVerdictWait)
		if now < current.waitUntil {
			g.awaitingVerdicts.add(g)
			return false
		}
	}
	g.hold(from, e, why)
	g.reportHeld(from, e.Message)
	return true
}

// authorizeOffline returns ReceiveAllowed if any offline member may receive m, ReceiveDenied if none may, and otherwise
// ReceivePending.
func (g *Group) authorizeOffline(m *store.Message) session.ReceiveVerdict {
	verdict := session.ReceiveDenied
	for member := range g.members {
		if member.slot >= 0 || g.wasDenied(member, m) {
			continue
		}
		switch member.authorize(m, true) {
		case session.ReceiveAllowed:
			return session.ReceiveAllowed
		case session.ReceiveDenied:
			g.noteDenied(member, m)
		default:
			verdict = session.ReceivePending
		}
	}
	return verdict
}

// DeliverAtMostOnce gives a QoS 0 message to a member at once, or drops it. The message waits only for a receive
// verdict, or in a cluster for a member that is connecting. tried lists the partitions that have forwarded it.
func (g *Group) DeliverAtMostOnce(m *store.Message, tried []uint32, now store.Time) {
	g.Lock()
	defer g.Unlock()
	e := store.Entry{Message: m, DeliveryOptions: store.DeliveryOptions{IDs: tried}}
	if g.atMostOnce.Len() == 0 && g.tryAtMostOnce(&session.SharedDelivery{Entry: e}, now) {
		if g.held[atMostOnceLane] != nil {
			g.account()
		}
		return
	}
	if g.memoryExceeds(4) { // QoS 0 leaves most of the memory to QoS 1 and 2
		g.drop(store.Entry{Message: m}, session.Shed)
		return
	}
	e.Message = m.Keep()
	g.push(&g.atMostOnce, session.SharedDelivery{Entry: e})
	g.account()
	if len(g.online) > 0 && g.env.Hooks.Has(hook.AuthorizeReceive) { // ask now, so that the verdict is ready at the message's turn
		g.online[g.atMostOnce.Len()%len(g.online)].authorize(m, false)
	}
}

func (g *Group) tryAtMostOnce(d *session.SharedDelivery, now store.Time) (done bool) {
	switch {
	case len(g.online) > 0:
		return g.dispatch(atMostOnceLane, d, now)
	case g.hasConnectingMember():
		return false
	case !g.forwardToUntried(d.Entry, d.IDs) && g.tracing():
		g.env.Traces.Dropped(trace.Receiver{Group: g}, session.Offline, d.Message)
	}
	return true
}

// dispatchAtMostOnce dispatches the QoS 0 messages that no longer have to wait.
func (g *Group) dispatchAtMostOnce(now store.Time) {
	for g.atMostOnce.Len() > 0 && g.tryAtMostOnce(g.atMostOnce.At(0), now) {
		g.pop(&g.atMostOnce)
	}
}
