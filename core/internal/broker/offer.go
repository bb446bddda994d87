package broker

import (
	"slices"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/trace"
	"github.com/weirmq/weir/sdk/go/hook"
)

// offer disposes of a message, or reports false if it has to wait for a member. At QoS 0 it waits
// only for a member's permit.
func (g *group) offer(loan *session.SharedDelivery, now store.Time) bool {
	p := &g.placing[min(loan.Message.QoS, 1)]
	if p.message != loan.Message {
		p.number++
	}
	tried := loan.IDs // see refer; an offer overwrites them
	done := g.place(loan, tried, now)
	p.message = nil
	if !done {
		p.message, loan.IDs = loan.Message.Keep(), tried
	}
	return done
}

func (g *group) place(loan *session.SharedDelivery, tried []uint32, now store.Time) bool {
	m := loan.Message
	if m.TooLateToSend(now) {
		g.drop(loan.Entry, session.Expired)
		return true
	}
	var answers [session.OfferTaken]int
	for range g.online {
		g.turn = (g.turn + 1) % len(g.online)
		answer := g.offerTo(g.online[g.turn], loan, now)
		if answer == session.OfferTaken {
			if g.b.tracing() {
				g.b.traces.GroupDispatched(g, m, g.online[g.turn].sub.client.id)
			}
			return true
		}
		answers[answer]++
	}
	switch assured := m.QoS > 0; {
	case answers[session.OfferPending] > 0, assured && answers[session.OfferBusy] > 0:
		return false
	case answers[session.OfferBusy] == 0 && g.refer(loan.Entry, tried):
	case assured && answers[session.OfferDenied] > 0 && (g.anyAway() || g.awaitsReader(m)):
		return false
	case answers[session.OfferBusy] > 0:
		g.drop(loan.Entry, session.Shed)
	case answers[session.OfferTooLarge] > 0:
		g.drop(loan.Entry, session.TooLarge)
	default:
		g.drop(loan.Entry, session.DeniedToGroup)
	}
	return true
}

func (g *group) offerTo(to *member, loan *session.SharedDelivery, now store.Time) session.OfferResult {
	m, cl := loan.Message, to.sub.client
	switch {
	case g.wasRefused(to, m):
		return session.OfferDenied
	case to.busy && m.QoS > 0:
		return session.OfferBusy
	}
	loan.DeliveryOptions, loan.Group = to.sub.terms(m), g.backlog.Queue
	cl.mu.Lock()
	defer cl.mu.Unlock()
	answer := cl.session.Offer(loan, now)
	switch {
	case answer == session.OfferDenied:
		g.noteRefusal(to, m)
	case answer == session.OfferPending:
		to.starve()
	case answer == session.OfferBusy && m.QoS > 0:
		to.busy = true
		to.starve()
	}
	return answer
}

// starve has the member resume its group when it has news. It needs the client's mutex.
func (m *member) starve() {
	if a := m.sub.client.ensureExtra(); !slices.Contains(a.starved, m) {
		a.starved = append(a.starved, m)
	}
}

// awaitsReader reports whether an offline member may be one that is allowed m. Otherwise a member
// with few rights could make the group lose what the others are entitled to.
func (g *group) awaitsReader(m *store.Message) (undecided bool) {
	for member := range g.members {
		if member.slot >= 0 || g.wasRefused(member, m) {
			continue
		}
		switch member.permit(m, true) {
		case session.ReceiveAllowed:
			return true
		case session.ReceiveDenied:
			g.noteRefusal(member, m)
		default:
			undecided = true
		}
	}
	return undecided
}

func (m *member) permit(message *store.Message, assured bool) session.ReceiveVerdict {
	cl := m.sub.client
	cl.mu.Lock()
	defer cl.mu.Unlock()
	permit := cl.AuthorizeReceive(message, assured)
	if permit >= session.ReceivePending {
		m.starve()
	}
	return permit
}

// A client forgets a slow hook's answers before all of a large group may have theirs. So a member
// remembers being refused the message that the group is trying to place, until the policy or its
// profile changes. There is one such message at QoS 0, and one above.

// placing is a message that is being offered. Its number is what members remember.
type placing struct {
	message *store.Message
	number  uint64
}

func (g *group) wasRefused(m *member, message *store.Message) bool {
	i := min(message.QoS, 1)
	return m.refused[i] == g.placing[i].number
}

func (g *group) noteRefusal(m *member, message *store.Message) {
	i := min(message.QoS, 1)
	m.refused[i] = g.placing[i].number
}

// reconsider offers the groups' messages anew, once after each change of the plugins.
func (b *Broker) reconsider() {
	if b.hooks == nil || b.hooks.Generation() == b.considered {
		return
	}
	b.considered = b.hooks.Generation()
	b.groups.mu.Lock()
	defer b.groups.mu.Unlock()
	for _, g := range b.groups.byFilter {
		g.change(func() { g.placing[0].message, g.placing[1].message = nil, nil })
	}
}

// deliverAtMostOnce gives a QoS 0 message to a member now, or to nobody, unless permits are awaited, or in a cluster a
// member that is about to be online.
func (g *group) deliverAtMostOnce(e store.Entry, now store.Time) {
	g.mu.Lock()
	defer g.mu.Unlock()
	m := e.Message
	if g.undecided.Len() == 0 && g.offerAtMostOnce(&session.SharedDelivery{Entry: e}, now) {
		return
	}
	if g.overHeld(4) { // well short of what would cost QoS 1 and 2 their room
		g.drop(store.Entry{Message: m}, session.Shed)
		return
	}
	e.Message = m.Keep()
	g.push(&g.undecided, session.SharedDelivery{Entry: e})
	g.account()
	if len(g.online) > 0 && g.b.hooks.Has(hook.AuthorizeReceive) { // asked now, the answer is there when its turn comes
		g.online[g.undecided.Len()%len(g.online)].permit(m, false)
	}
}

func (g *group) offerAtMostOnce(loan *session.SharedDelivery, now store.Time) (done bool) {
	switch {
	case len(g.online) > 0:
		return g.offer(loan, now)
	case g.part != nil && g.part.online > 0:
		return false
	case !g.refer(loan.Entry, loan.IDs) && g.b.tracing():
		g.b.traces.Dropped(trace.Receiver{Group: g}, session.Offline, loan.Message)
	}
	return true
}

// dispatchUndecided runs with the group locked.
func (g *group) dispatchUndecided(now store.Time) {
	for g.undecided.Len() > 0 && g.offerAtMostOnce(g.undecided.At(0), now) {
		g.pop(&g.undecided)
	}
}
