package sharedsub

import (
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
)

// SendEarly is session.Session.SendEarly for a group. It gives a QoS 1 message to the next member that has room, if no
// other message waits in the group. The message is then stored in that member's queue, and never in the group's. It
// returns that member, or nil.
//
// A clean member has no queue, so a group with such a member stores every message itself.
func (g *Group) SendEarly(m *store.Message, now store.Time) *Client {
	g.Lock()
	defer g.Unlock()
	idle := g.returned.Len() == 0 && g.waiting.Len() == 0 && !g.backlog.Pending() && g.storedAt <= g.env.Store.Durable()
	if !idle || g.ended || g.persistent < len(g.members) || g.env.Store.Congested() || m.TooLateToSend(now) {
		return nil
	}
	// If no member takes the message now, its later dispatch has the same number, and so remembers any denials.
	g.current[1] = currentDispatch{message: m.Keep(), number: g.current[1].number + 1}
	d := session.SharedDelivery{Entry: store.Entry{Message: m.Keep()}}
	if results := g.offerToEach(&d, now); results[session.OfferTaken] == 0 {
		return nil
	}
	g.current[1].message = nil
	return g.online[g.turn].client
}
