package simulation

import (
	"fmt"
	"slices"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// subscription is one topic filter of one SUBSCRIBE. A later SUBSCRIBE for the same filter ends it.
type subscription struct {
	mqtt.Subscription
	id      uint32
	session *session
	link    *link
	group   *group
	// made creates the subscription. leaving is the first event that may have ended it. left is the first such event
	// that is not in doubt, or else the latest.
	made, leaving, left *event
	// mayReplay is set while the subscription may be sent retained messages, and mustReplay if it must be.
	mayReplay, mustReplay bool
}

func (sub *subscription) end(e *event) {
	if sub.leaving == nil {
		sub.leaving = e
	}
	if sub.left == nil || sub.left.inDoubt {
		sub.left = e
	}
}

func (sub *subscription) surelyDuring(e *event) bool {
	// A node may fail with a SUBSCRIBE unhandled, while the client's next connection has published at another node.
	mayBeLost := sub.made.inDoubt && sub.made.node != e.node
	return !mayBeLost && sub.made.before(e) && e.before(sub.leaving)
}

func (sub *subscription) possiblyDuring(e *event) bool {
	return !e.before(sub.made) && !sub.left.before(e)
}

// wants reports whether the subscription matches msg. It is always false for a shared subscription.
func (sub *subscription) wants(msg *message) bool {
	return sub.group == nil && matches(sub.Filter, msg.topic) && (!sub.NoLocal || msg.publisher != sub.session.client)
}

func (m *model) subscribe(l *link, wanted []mqtt.Subscription) {
	p, e := mqtt.Subscribe{ID: l.freeID()}, m.begin(l.session.client)
	e.node = l.wire.node
	var id uint32
	if l.version == mqtt.V5 {
		id = uint32(e.from)
		p.Properties = mqtttest.Int(mqtt.SubscriptionID, id)
	}
	granted, text := "SUBACK", ""
	for _, options := range wanted {
		if l.version != mqtt.V5 {
			options = mqtt.Subscription{Filter: options.Filter, QoS: options.QoS}
		}
		m.addSubscription(&subscription{Subscription: options, id: id, session: l.session, link: l, group: m.group(options.Filter), made: e})
		p.Subscriptions = append(p.Subscriptions, options)
		granted += fmt.Sprintf(" 0x%02X", uint8(options.QoS))
		text += describeFilter(options)
	}
	m.note("%s → SUBSCRIBE%s sub=%d", l.name(), text, id)
	l.send(&p)
	l.await(mqtt.SUBACK, p.ID, func(p mqtttest.Packet) {
		m.confirm(e)
		if p.Text != granted {
			fail(protocol, "%s expected %s", l.name(), granted)
		}
	})
}

func (m *model) addSubscription(sub *subscription) {
	s := sub.session
	surely, possibly := s.endFilter(sub.Filter, sub.made)
	if possibly && sub.group == nil && sub.RetainHandling == mqtt.SendRetained {
		if s.repeatedReplays >= maxRepeatedReplays {
			s.cancelReplays(sub.Filter)
		}
		s.repeatedReplays++
	}
	s.subscriptions = append(s.subscriptions, sub)
	switch {
	case sub.group != nil:
		sub.group.members = append(sub.group.members, sub)
	case sub.RetainHandling == mqtt.SendRetained:
		sub.mayReplay, sub.mustReplay = true, true
	case sub.RetainHandling == mqtt.SendRetainedIfNew:
		sub.mayReplay, sub.mustReplay = !surely, !possibly
	}
	for _, msg := range m.open {
		m.addLiveCandidate(sub, msg)
	}
	for _, msg := range m.retained {
		m.addRetainedCandidate(sub, msg)
	}
}

// maxRepeatedReplays is the broker's limit. With that many unfinished replays for filters that a session had already, the next such
// replay takes the place of its filter's earlier ones.
const maxRepeatedReplays = 4

// cancelReplays lets the broker leave out the retained messages that it has yet to send for a filter.
func (s *session) cancelReplays(filter string) {
	for _, sub := range s.subscriptions {
		sub.mustReplay = sub.mustReplay && sub.Filter != filter
	}
}

// endFilter ends the session's subscription to a filter, and reports whether the session surely or possibly had one.
func (s *session) endFilter(filter string, e *event) (surely, possibly bool) {
	for _, sub := range s.subscriptions {
		if sub.Filter == filter {
			surely = surely || !sub.made.inDoubt && sub.leaving == nil
			possibly = possibly || sub.left == nil || sub.left.inDoubt
			sub.end(e)
		}
	}
	return surely, possibly
}

func (m *model) unsubscribe(l *link, filter string) {
	s, e := l.session, m.begin(l.session.client)
	surely, possibly := s.endFilter(filter, e)
	s.cancelReplays(filter)
	p := mqtt.Unsubscribe{ID: l.freeID(), Filters: []string{filter}}
	m.note("%s → UNSUBSCRIBE %s", l.name(), filter)
	l.send(&p)
	l.await(mqtt.UNSUBACK, p.ID, func(p mqtttest.Packet) {
		m.confirm(e)
		switch {
		case surely && p.Text == "UNSUBACK 0x11":
			fail(lost, "the subscription of %s to %s is gone", l.name(), filter)
		case !possibly && p.Text == "UNSUBACK 0x00":
			fail(unexpected, "%s still had a subscription to %s", l.name(), filter)
		}
	})
}

// deliveryOptions is the QoS, retain flag and subscription identifiers that a set of subscriptions gives a message.
type deliveryOptions struct {
	matched bool
	qos     mqtt.QoS
	retain  bool
	ids     []uint32
}

func (t *deliveryOptions) add(sub *subscription, msg *message) {
	t.matched, t.qos, t.retain = true, max(t.qos, min(sub.QoS, msg.qos)), t.retain || msg.retain && sub.RetainAsPublished
	if sub.id != 0 {
		t.ids = append(t.ids, sub.id)
	}
}

// bounds returns the options from the subscriptions that surely matched msg, and from those that may have matched.
func (s *session) bounds(msg *message) (least, most deliveryOptions) {
	for _, sub := range s.subscriptions {
		if sub.possiblyDuring(msg.event) && sub.wants(msg) {
			most.add(sub, msg)
			if sub.surelyDuring(msg.event) {
				least.add(sub, msg)
			}
		}
	}
	return least, most
}

// between reports whether a packet's options lie between least and most.
func (l *link) between(p *mqtt.Publish, least, most deliveryOptions) bool {
	var ids []uint32
	for property := range p.Properties.All() {
		if property.ID == mqtt.SubscriptionID {
			ids = append(ids, property.Int)
		}
	}
	return most.matched && least.qos <= p.QoS && p.QoS <= most.qos && (p.Retain == least.retain || p.Retain == most.retain) &&
		(l.version != mqtt.V5 || subset(least.ids, ids) && subset(ids, most.ids))
}

func subset(some, all []uint32) bool {
	return !slices.ContainsFunc(some, func(id uint32) bool { return !slices.Contains(all, id) })
}
