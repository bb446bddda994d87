package broker

import (
	"fmt"
	"slices"
	"strings"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
	"github.com/weirmq/weir/core/mqtt"
)

// subscribed is one of a client's subscriptions. A shared one is in a group, not in the index.
type subscribed struct {
	topic.Entry[subscription]
	member *member
}

// subscribe adds or replaces a subscription, and reports what that changed. For a shared one
// the client must not be locked.
func (cl *client) subscribe(s store.Subscription) (added, changed bool) {
	value := subscription{client: cl, id: [1]uint32{s.ID}, qos: s.QoS, noLocal: s.NoLocal, retainAsPublished: s.RetainAsPublished}
	old := cl.subs[s.Filter]
	if old != nil && old.Value == value {
		return false, false
	}
	sub := new(subscribed)
	sub.Value = value
	switch _, _, shared := mqtt.SplitShared(s.Filter); {
	case shared && old != nil:
		sub.member = old.member
		sub.member.group.update(sub.member, &sub.Value)
	case shared:
		sub.member = cl.b.join(s.Filter, &sub.Value)
	case old != nil: // the flow must not be interrupted [MQTT-3.8.4-4]
		cl.b.index.Replace(s.Filter, &old.Entry, &sub.Entry)
	default:
		cl.b.index.Add(s.Filter, &sub.Entry)
	}
	if cl.subs == nil {
		cl.subs = map[string]*subscribed{}
	}
	cl.subs[s.Filter] = sub
	if old == nil {
		cl.b.counters.subscriptions.Add(1)
	}
	return old == nil, true
}

// unsubscribe removes a subscription that exists. The client must not be locked.
func (cl *client) unsubscribe(filter string) {
	if sub := cl.subs[filter]; sub.member != nil {
		cl.b.leave(sub.member)
		cl.mu.Lock()
		cl.starved = slices.DeleteFunc(cl.starved, func(m *member) bool { return m == sub.member })
		cl.mu.Unlock()
	} else {
		cl.b.index.Remove(filter, &sub.Entry)
	}
	delete(cl.subs, filter)
	cl.b.counters.subscriptions.Add(-1)
}

// subscribing is the work on one SUBSCRIBE.
type subscribing struct {
	*conn
	id      uint32
	reasons []mqtt.Reason
	why     string // the last refusal
	records []store.Record
}

func (c *conn) onSubscribe(h mqtt.Header, packet []byte) error {
	var p mqtt.Subscribe
	if err := p.Decode(c.link.Version, h, packet); err != nil {
		return err
	}
	b, cl := c.w.b, c.client
	s := subscribing{conn: c, id: p.Properties.Int(mqtt.SubscriptionID, 0), reasons: make([]mqtt.Reason, len(p.Subscriptions))}
	var members []*member
	for i, sub := range p.Subscriptions {
		if _, _, shared := mqtt.SplitShared(sub.Filter); shared && s.add(i, sub, true) {
			members = append(members, cl.subs[sub.Filter].member)
		}
	}

	// The client stays locked until the SUBACK is queued, so no message gets ahead of it.
	b.retainMu.Lock()
	c.mu.Lock()
	for i, sub := range p.Subscriptions {
		if _, _, shared := mqtt.SplitShared(sub.Filter); !shared {
			s.add(i, sub, false)
		}
	}
	var lsn store.LSN
	if len(s.records) > 0 {
		lsn = cl.session.Commit(s.records...)
	}
	c.answer(&mqtt.Suback{Type: mqtt.SUBACK, ID: p.ID, Reasons: s.reasons}, s.why, lsn)
	b.retainMu.Unlock()
	cl.session.Pump(c.w.now.wall)
	c.mu.Unlock()

	for _, m := range members {
		m.group.connected(m)
	}
	return nil
}

// add acts on the i'th filter, and reports whether it is granted.
func (s *subscribing) add(i int, requested mqtt.Subscription, shared bool) bool {
	b, cl := s.w.b, s.client
	_, filter, _ := mqtt.SplitShared(requested.Filter)
	switch limit := b.limits.MaxSubscriptions; {
	case strings.Count(filter, "/") >= b.limits.MaxTopicLevels:
		return s.deny(i, topicLevels, mqtt.TopicFilterInvalid, requested.Filter)
	case len(cl.subs) >= limit && cl.subs[requested.Filter] == nil, !shared && cl.session.Scans() > limit:
		return s.deny(i, subscriptionLimit, mqtt.QuotaExceeded, requested.Filter)
	}
	s.reasons[i] = mqtt.Reason(requested.QoS)
	sub := store.Subscription{Subscription: requested, ID: s.id}
	added, changed := cl.subscribe(sub)
	if changed && cl.queue != 0 {
		s.records = append(s.records, store.Subscribe{Queue: cl.queue, Subscription: sub})
	}
	wanted := sub.RetainHandling == mqtt.SendRetained || sub.RetainHandling == mqtt.SendRetainedIfNew && added // [MQTT-3.3.1-10]
	if !shared && wanted && (b.retainLSN > b.store.Durable() || b.store.Retained() > 0) {
		s.scan(sub)
	}
	return true
}

func (s *subscribing) deny(i int, what incident, reason mqtt.Reason, filter string) bool {
	s.reasons[i] = reason
	s.why = fmt.Sprintf("%s (filter %.100q)", s.w.b.refusal(what), filter)
	s.report(what, s.why)
	return false
}

func (s *subscribing) scan(sub store.Subscription) {
	b, cl := s.w.b, s.client
	scan := cl.session.AddScan(cl.id, sub, b.retainStamp, b.retainLSN)
	s.subscribed = true
	if cl.queue != 0 {
		start := &scanStart{Scan: scan.Scan, client: cl, scan: scan}
		start.Start = true
		s.records = append(s.records, start)
	}
}

// scanStart stores a persistent session's scan, and learns its place in the queue.
type scanStart struct {
	store.Scan
	client *client
	scan   *session.Scan
}

func (s *scanStart) Committed() {
	now := s.client.b.now().wall
	s.client.mu.Lock()
	defer s.client.mu.Unlock()
	s.client.session.StartScan(s.scan, s.After, now)
}

func (c *conn) onUnsubscribe(h mqtt.Header, packet []byte) error {
	var p mqtt.Unsubscribe
	if err := p.Decode(c.link.Version, h, packet); err != nil {
		return err
	}
	cl := c.client
	ack := mqtt.Suback{Type: mqtt.UNSUBACK, ID: p.ID, Reasons: make([]mqtt.Reason, len(p.Filters))}
	var lsn store.LSN
	for i, filter := range p.Filters {
		if cl.subs[filter] == nil {
			ack.Reasons[i] = mqtt.NoSubscriptionExisted
			continue
		}
		// The record goes first, or a crash could keep the subscription and lose its group.
		c.mu.Lock()
		if cl.session.CancelScans(filter); cl.queue != 0 {
			removal := store.Subscribe{Queue: cl.queue, Remove: true}
			removal.Filter = filter
			lsn = cl.session.Commit(removal)
		}
		c.mu.Unlock()
		cl.unsubscribe(filter)
	}
	c.mu.Lock()
	c.answer(&ack, "", lsn)
	c.mu.Unlock()
	return nil
}

// answer queues a SUBACK or an UNSUBACK, to leave once lsn is durable. The caller holds mu.
func (c *conn) answer(ack *mqtt.Suback, why string, lsn store.LSN) {
	c.journaled(lsn)
	packet := c.explainReply(why, func(props mqtt.Properties) []byte {
		ack.Properties = props
		return ack.Append(nil, c.link.Version)
	})
	if len(packet) > int(c.link.MaxPacket) { // [MQTT-3.1.2-24]
		c.evict(mqtt.PacketTooLarge)
		return
	}
	c.reply(lsn, packet)
}
