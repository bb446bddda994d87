package broker

import (
	"slices"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/sharedsub"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/topicfilter"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// subscribeRequest is the state of one SUBSCRIBE while it is authorized and applied.
type subscribeRequest struct {
	*conn
	packetID       uint16
	subscriptionID uint32
	requested      []mqtt.Subscription
	reasons        []mqtt.Reason        // the SUBACK's reason codes, one for each requested subscription
	reasonString   string               // explains one of the refusals
	records        []store.Record       // the current part's changes to a persistent session, to be committed together
	lsn            store.LSN            // covers the changes of the earlier parts
	sys            []store.Subscription // the subscriptions that are to get the current $SYS values
	searched       int                  // see retained.Sequencer.PendingFor
	refusals       []incident.Kind      // the kinds of refusal that have been logged
	uncommitted    int64                // the weight that records adds to a cluster's directory
}

func (c *conn) onSubscribe(h mqtt.Header, packet []byte) error {
	var p mqtt.Subscribe
	if err := p.Decode(c.link.Version, h, packet); err != nil {
		return err
	}
	s := subscribeRequest{
		conn: c, packetID: p.ID, subscriptionID: p.Properties.Int(mqtt.SubscriptionID, 0),
		requested: p.Subscriptions, reasons: make([]mqtt.Reason, len(p.Subscriptions)),
	}
	switch { // the copies keep s off the heap in the usual case
	case c.hooked(hook.AuthorizeSubscribe):
		new(s).authorize(0)
	case len(s.requested) > filtersPerPart:
		new(s).apply()
	default:
		s.applyPart(0, len(s.requested))
	}
	return nil
}

// authorize asks the hooks about the filters from index i on, and then applies the SUBSCRIBE. If the hooks cannot
// answer at once, it submits a batch of calls and returns, and continues when the batch is answered.
func (s *subscribeRequest) authorize(i int) {
	for ; i < len(s.requested); i++ {
		if s.turnIsOver() {
			s.continueInTurn(func() { s.authorize(i) })
			return
		}
		s.w.work += hookWork
		calls := []*plugins.Call{s.hookCall(i)}
		if s.w.b.hooks.Try(calls[0]) {
			s.applyVerdict(i, calls[0])
			continue
		}
		for len(calls) < min(maxBatchCalls, len(s.requested)-i) {
			calls = append(calls, s.hookCall(i+len(calls)))
		}
		s.submitCalls(calls, func() {
			for n, call := range calls {
				s.applyVerdict(i+n, call)
			}
			s.authorize(i + len(calls))
		})
		return
	}
	s.apply()
}

func (s *subscribeRequest) hookCall(i int) *plugins.Call {
	group, filter, _ := mqtt.SplitShared(s.requested[i].Filter)
	access := hook.Access{Topic: filter, Group: group, QoS: uint8(s.requested[i].QoS)}
	return &plugins.Call{Call: hook.Call{Kind: hook.AuthorizeSubscribe, Client: s.profile(), Access: access}}
}

func (s *subscribeRequest) applyVerdict(i int, call *plugins.Call) {
	if call.Verdict.Decision == hook.Denied {
		s.w.b.reportDenial(incident.SubscribeDenied, call)
		s.reasons[i], s.reasonString = s.w.b.denialReason(call, mqtt.SUBACK)
	} else {
		s.requested[i].QoS = mqtt.QoS(call.Access.QoS)
	}
}

// apply adds the subscriptions that the hooks have not denied, and queues the SUBACK.
func (s *subscribeRequest) apply() { s.inParts(0, len(s.requested), s.applyPart) }

// applyPart does apply's work for the subscriptions from the index first up to end. Shared subscriptions are added first,
// because joining a group takes locks that come before the client's mutex in the lock order.
func (s *subscribeRequest) applyPart(first, end int) {
	c, b, cl := s.conn, s.w.b, s.client
	c.w.work += end - first
	var members []*sharedsub.Member
	for i := first; i < end; i++ {
		sub := s.requested[i]
		if _, _, shared := mqtt.SplitShared(sub.Filter); shared && s.add(i, sub, true) {
			m := cl.subs.get(sub.Filter).member
			m.Connecting()
			members = append(members, m)
		}
	}

	// No message for a new subscription may precede the SUBACK. So the client's mutex is held until the SUBACK is queued,
	// or else the client's deliveries are held back until the last part.
	last := end == len(s.requested)
	b.retained.Lock()
	c.mu.Lock()
	cl.setSubscribing(!last)
	for i := first; i < end; i++ {
		if _, _, shared := mqtt.SplitShared(s.requested[i].Filter); !shared {
			s.add(i, s.requested[i], false)
		}
	}
	s.appendRecords()
	if last {
		c.sendSuback(&mqtt.Suback{Type: mqtt.SUBACK, ID: s.packetID, Reasons: s.reasons}, s.reasonString, s.lsn)
		for _, sub := range s.sys {
			cl.sendSysValues(sub, c.w.now.wall)
		}
	}
	b.retained.Unlock()
	cl.session.SendPending(c.w.now.wall)
	c.mu.Unlock()

	for _, m := range members {
		m.Connected()
	}
	for i := first; i < end; i++ {
		if sub := s.requested[i]; !s.reasons[i].Failed() {
			c.emitEvent(hook.EventSubscribed, hook.Event{Topic: sub.Filter, QoS: uint8(sub.QoS)})
		}
	}
}

// appendRecords appends the changes so far to the journal. It needs the client's mutex.
func (s *subscribeRequest) appendRecords() {
	if len(s.records) > 0 {
		s.lsn, s.records = s.client.session.AppendChanges(s.records...), nil
		s.w.b.quotas.subscriptions.addUncommitted(s.lsn, s.uncommitted)
		s.uncommitted = 0
	}
}

// setSubscribing holds back the client's deliveries between two parts of a SUBSCRIBE, or lets them go on. It needs the
// client's mutex.
func (cl *client) setSubscribing(subscribing bool) {
	if subscribing || cl.extra.Load() != nil {
		cl.ensureExtra().subscribing = subscribing
	}
}

// add checks the limits for the subscription at index i, adds it, and arranges for its retained messages. It reports
// whether the subscription is granted. Unless the subscription is shared, add needs the retained lock and the client's
// mutex.
func (s *subscribeRequest) add(i int, requested mqtt.Subscription, shared bool) bool {
	b, cl := s.w.b, s.client
	if s.reasons[i].Failed() || !s.checkLimits(i, &requested, shared) {
		return false
	}
	s.reasons[i] = mqtt.Reason(requested.QoS)
	sub := store.Subscription{Subscription: requested, ID: s.subscriptionID}
	if s.isBridge() {
		s.adaptToBridge(&sub, shared)
	}
	added, changed := cl.subscribe(sub)
	if b.tracing() {
		b.traces.Subscription(cl.id, adminapi.TraceEvent{Step: adminapi.StepSubscribed, Topic: sub.Filter, QoS: new(uint8(sub.QoS))})
	}
	if changed && cl.queue != 0 {
		s.records = append(s.records, store.Subscribe{Queue: cl.queue, Subscription: sub})
	}
	// [MQTT-3.3.1-10]
	wantsRetained := sub.RetainHandling == mqtt.SendRetained || sub.RetainHandling == mqtt.SendRetainedIfNew && added
	// The replay is skipped if there cannot be any retained message: none is uncommitted, stored or at another node.
	if !shared && wantsRetained &&
		(b.retained.LSN() > b.store.Durable() || b.store.Retained() > 0 || cl.queue != 0 && b.replication.othersRetain()) {
		s.addReplay(sub)
	}
	if wantsRetained && topicfilter.Reserved(sub.Filter) && len(s.sys) < maxSysFilters &&
		!slices.ContainsFunc(s.sys, func(other store.Subscription) bool { return other.Filter == sub.Filter }) {
		s.sys = append(s.sys, sub)
	}
	return true
}

// sendSuback queues a SUBACK or an UNSUBACK, which is written once lsn is durable. The caller holds c.mu.
func (c *conn) sendSuback(ack *mqtt.Suback, why string, lsn store.LSN) {
	lsn = c.w.b.replication.subscribed(c, lsn)
	c.journaled(lsn)
	packet := c.replyWithReasonString(why, func(props mqtt.Properties) []byte {
		ack.Properties = props
		return ack.Append(nil, c.link.Version)
	})
	if len(packet) > int(c.link.MaxPacket) { // [MQTT-3.1.2-24]
		c.evict(mqtt.PacketTooLarge)
		return
	}
	c.reply(lsn, packet)
}
