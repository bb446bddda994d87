package sharedsub

import (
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
}

func (g *Group) wasDenied(m *Member, message *store.Message) bool {
	i := min(message.QoS, 1)
	return m.denied[i] == g.current[i].number
}

func (g *Group) noteDenied(m *Member, message *store.Message) {
	i := min(message.QoS, 1)
	m.denied[i] = g.current[i].number
}

// dispatchOldest dispatches the oldest QoS 1 or 2 message. It reports false if there is none, or if that has to wait.
func (g *Group) dispatchOldest(now store.Time) bool {
	q := &g.returned
	if q.Len() == 0 && (g.backlog.Queue == 0 || !g.backlog.Pending()) {
		q = &g.waiting
	}
	if q.Len() > 0 {
		q.At(0).IDs = nil // they are the last member's subscription identifiers, not partitions that were tried
		done := g.dispatch(q.At(0), now)
		if done {
			g.pop(q)
		}
		return done
	}
	e := g.peekStored()
	if e == nil || !g.dispatch(&session.SharedDelivery{Entry: *e, From: g}, now) {
		return false
	}
	g.backlog.Take()
	return true
}

// dispatch gives a message to a member, forwards it to another partition, or drops it. It reports false if the
// message has to wait instead. A QoS 0 message waits only for a receive verdict.
func (g *Group) dispatch(d *session.SharedDelivery, now store.Time) bool {
	current := &g.current[min(d.Message.QoS, 1)]
	if current.message != d.Message {
		current.number++
	}
	tried := d.IDs // see forward.go; an offer to a member overwrites them
	done := g.offerOrDecide(d, tried, now)
	current.message = nil
	if !done {
		current.message, d.IDs = d.Message.Keep(), tried
	}
	return done
}

// offerOrDecide offers a message to the online members. If none takes it, their answers decide what becomes of it.
func (g *Group) offerOrDecide(d *session.SharedDelivery, tried []uint32, now store.Time) (done bool) {
	m := d.Message
	if m.TooLateToSend(now) {
		g.drop(d.Entry, session.Expired)
		return true
	}
	results := g.offerToEach(d, now)
	switch assured := m.QoS > 0; {
	case results[session.OfferTaken] > 0:
	case results[session.OfferPending] > 0, assured && results[session.OfferBusy] > 0:
		return false
	case results[session.OfferBusy] == 0 && g.forwardToUntried(d.Entry, tried):
	case assured && results[session.OfferDenied] > 0 && (g.clusterHasOfflineMember() || g.offlineMemberMayReceive(m)):
		return false
	case results[session.OfferBusy] > 0:
		g.drop(d.Entry, session.Shed)
	case results[session.OfferTooLarge] > 0:
		g.drop(d.Entry, session.TooLarge)
	default:
		g.drop(d.Entry, session.DeniedToGroup)
	}
	return true
}

// offerToEach offers a message to each online member until one takes it, beginning after the last one that had a turn.
// It counts their answers.
func (g *Group) offerToEach(d *session.SharedDelivery, now store.Time) (results [session.OfferTaken + 1]int) {
	for range g.online {
		g.turn = (g.turn + 1) % len(g.online)
		result := g.offer(g.online[g.turn], d, now)
		results[result]++
		if result == session.OfferTaken {
			if g.tracing() {
				g.env.Traces.GroupDispatched(g, d.Message, g.online[g.turn].client.ID)
			}
			break
		}
	}
	return results
}

func (g *Group) offer(to *Member, d *session.SharedDelivery, now store.Time) session.OfferResult {
	m := d.Message
	switch {
	case g.wasDenied(to, m):
		return session.OfferDenied
	case to.busy && m.QoS > 0:
		return session.OfferBusy
	}
	d.DeliveryOptions, d.Group = to.options.Delivery(m), g.backlog.Queue
	to.client.Mutex.Lock()
	defer to.client.Mutex.Unlock()
	result := to.client.Session.Offer(d, now)
	switch {
	case result == session.OfferDenied:
		g.noteDenied(to, m)
	case result == session.OfferPending:
		to.wakeWhenReady()
	case result == session.OfferBusy && m.QoS > 0:
		to.busy = true
		to.wakeWhenReady()
	}
	return result
}

// offlineMemberMayReceive reports whether the hooks allow m to an offline member, or have yet to answer for one.
// The group then keeps m. Otherwise an online member with few rights could make it lose what the others may read.
func (g *Group) offlineMemberMayReceive(m *store.Message) bool {
	pending := false
	for member := range g.members {
		if member.slot >= 0 || g.wasDenied(member, m) {
			continue
		}
		switch member.authorize(m, true) {
		case session.ReceiveAllowed:
			return true
		case session.ReceiveDenied:
			g.noteDenied(member, m)
		default:
			pending = true
		}
	}
	return pending
}

// DeliverAtMostOnce gives a QoS 0 message to a member at once, or drops it. The message waits only for a receive
// verdict, or in a cluster for a member that is connecting. tried lists the partitions that have forwarded it.
func (g *Group) DeliverAtMostOnce(m *store.Message, tried []uint32, now store.Time) {
	g.Lock()
	defer g.Unlock()
	e := store.Entry{Message: m, DeliveryOptions: store.DeliveryOptions{IDs: tried}}
	if g.atMostOnce.Len() == 0 && g.tryAtMostOnce(&session.SharedDelivery{Entry: e}, now) {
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
		return g.dispatch(d, now)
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
