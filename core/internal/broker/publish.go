package broker

import (
	"bytes"
	"fmt"

	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/hookcall"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/topicfilter"
)

// onPublish is given the input that follows the packet, for screen.
func (c *conn) onPublish(h mqtt.Header, packet, following []byte) error {
	var p mqtt.Publish
	if err := p.Decode(c.link.Version, h, packet); err != nil {
		return err
	}
	m := &c.w.message
	*m = store.Message{} // here and below, a full literal would be built apart and copied
	m.Topic, m.Payload, m.QoS, m.Retain = p.Topic, p.Payload, p.QoS, p.Retain
	if len(p.Properties) > 0 {
		if err := c.applyProperties(m, p.Properties); err != nil {
			return err
		}
	}
	if p.QoS == 0 || c.checkPacketID(&p, m) {
		c.processPublish(&p, m, following)
	}
	return nil
}

func (c *conn) applyProperties(m *store.Message, props mqtt.Properties) error {
	alias, subscriptionID := takeProperties(m, &c.w.properties, props, c.w.now.wall)
	switch limit := c.w.b.limits.MaxTopicAliases; {
	case subscriptionID: // [MQTT-3.3.4-6]
		return protocolError("a client's PUBLISH has a Subscription Identifier")
	case alias == 0:
	case int(alias) > limit: // [MQTT-3.3.2-9]
		return &mqtt.Error{Reason: mqtt.TopicAliasInvalid, Detail: fmt.Sprintf("alias %d is above the maximum of %d", alias, limit)}
	case len(m.Topic) == 0:
		m.Topic = c.readExtra().aliases[alias]
		if m.Topic == nil {
			return protocolError(fmt.Sprintf("topic alias %d has not been set on this connection", alias))
		}
	default:
		return c.setAlias(alias, m.Topic)
	}
	return nil
}

func (c *conn) setAlias(alias uint16, topic []byte) error {
	a := c.ensureExtra()
	old := a.aliases[alias]
	if bytes.Equal(old, topic) {
		return nil
	}
	a.aliasBytes += len(topic) - len(old)
	if limit := max(c.w.b.limits.MaxTopicAliases, 128) << 10; a.aliasBytes > limit {
		return &mqtt.Error{Reason: mqtt.QuotaExceeded, Detail: fmt.Sprintf("the topics of the connection's aliases take more than %d KiB", limit>>10)}
	}
	if a.aliases == nil {
		a.aliases = map[uint16][]byte{}
	}
	if cap(old) > max(2*len(topic), 256) {
		old = nil
	}
	a.aliases[alias] = append(old[:0], topic...)
	return nil
}

// takeProperties gives m the properties that are forwarded as they are, and its deadline. It
// returns those that concern only this hop. scratch, which may be nil, saves an allocation.
func takeProperties(m *store.Message, scratch *mqtt.Properties, props mqtt.Properties, now store.Time) (alias uint16, subscriptionID bool) {
	m.Properties = props
	for p := range props.All() {
		switch p.ID {
		case mqtt.MessageExpiry:
			m.ExpiresAt = now.Plus(p.Int)
		case mqtt.TopicAlias:
			alias = uint16(p.Int)
		case mqtt.SubscriptionID:
			subscriptionID = true
		}
	}
	if alias == 0 && m.ExpiresAt == 0 {
		return alias, subscriptionID
	}
	var rest mqtt.Properties
	if scratch != nil {
		rest = (*scratch)[:0]
	}
	m.Properties = rest.AddExcept(props, mqtt.MessageExpiry, mqtt.TopicAlias)
	if scratch != nil && len(props) <= 64<<10 {
		*scratch = m.Properties
	}
	return alias, subscriptionID
}

// checkPacketID reports whether a QoS 1 or 2 PUBLISH is new and within the client's quota.
func (c *conn) checkPacketID(p *mqtt.Publish, m *store.Message) bool {
	b, v5 := c.w.b, c.link.Version == mqtt.V5
	if p.QoS == 1 && !v5 {
		return true
	}
	c.mu.Lock()
	repeated, open := p.QoS == 2 && c.client.session.IsDuplicate(p.ID, p.Dup), c.client.session.UnreleasedCount()
	if repeated {
		c.ack(0, mqtt.PUBREC, p.ID, mqtt.Success)
	}
	c.mu.Unlock()
	if repeated && b.tracing() {
		b.traces.Duplicate(c.client.id, m, p.ID)
	}
	if !repeated && v5 && open+c.unacked() >= b.limits.ReceiveMaximum { // [MQTT-3.3.4-7]
		c.fail(incident.ReceiveMaximum, mqtt.ReceiveMaximumExceeded, fmt.Sprintf("more than %d messages are unacknowledged", b.limits.ReceiveMaximum))
		return false
	}
	return !repeated
}

// processPublish takes a new message m, which came as p, through the limits and the hooks.
func (c *conn) processPublish(p *mqtt.Publish, m *store.Message, following []byte) {
	if c.w.b.tracing() && c.wait == nil { // with a review, this is its second time here
		c.w.b.traces.Received(c.client.id, m, p.ID, "")
	}
	switch what, reason := c.w.b.checkTopic(m.Topic); {
	case reason != mqtt.Success:
		c.refusePublish(p, m, routeResult{refusal: what, reason: reason})
	case c.wait == nil && !c.hooked(hookcall.PublishHooks):
		c.routeAndAck(p, m)
	case !c.runPublishHooks(p, m, following):
		return
	}
	c.w.publishes++
}

// routeAndAck routes m, and acknowledges p. After a transform, their QoS may differ.
func (c *conn) routeAndAck(p *mqtt.Publish, m *store.Message) {
	cl := c.client
	var from origin
	from.clientID, from.barrier, from.exactlyOnce, from.inPlace = cl.id, c.orderBarrier(), p.QoS == 2, inPlace(m, p)
	from.canRetry = true
	if p.QoS == 2 && cl.queue != 0 {
		from.commitWith = store.Receive{Queue: cl.queue, PacketID: p.ID}
	}
	if c.w.b.store.AtHardLimit() && c.needsJournal(m, &from) {
		c.routeAfterCommit(p.QoS, p.ID, *m.Keep())
		return
	}
	m.SampledAt = c.w.sampleTime()
	result := c.w.b.route(&c.w.router, m, &from, c.w.now.wall)
	if result.postponed {
		c.routeAfterCommit(p.QoS, p.ID, *m.Keep())
		return
	}
	if from.barrier != c.orderBarrier() {
		c.ensureCommits().barrier = from.barrier
	}
	if c.w.b.node != nil {
		c.routedInCluster(&from)
	}
	c.journaled(result.lsn)
	if result.reason != mqtt.Success {
		c.refusePublish(p, m, result)
	} else if p.QoS > 0 {
		c.acknowledge(p, result.lsn)
	}
}

func (c *conn) acknowledge(p *mqtt.Publish, lsn store.LSN) {
	if p.QoS == 0 {
		return
	}
	b := c.w.b
	c.mu.Lock()
	if p.QoS == 2 {
		c.client.session.AddReceivedID(p.ID)
	}
	c.ack(lsn, publishAckType(p.QoS), p.ID, mqtt.Success)
	c.mu.Unlock()
	// MQTT 5 has Open to count its QoS 2 messages. 3.x has no quota, so it is slowed instead.
	if v5 := c.link.Version == mqtt.V5; lsn != 0 && (p.QoS == 1 || !v5) {
		c.ensureCommits().unacked.add(lsn)
		if !v5 && c.unacked() >= b.limits.ReceiveMaximum {
			c.commits.awaited = lsn
		}
	}
}

func publishAckType(qos mqtt.QoS) mqtt.Type {
	if qos == 2 {
		return mqtt.PUBREC
	}
	return mqtt.PUBACK
}

// refusePublish tells the client if it can be told. One that cannot is disconnected, so that
// it never takes a refusal for success; only $SYS is dropped quietly, as a denial would be.
func (c *conn) refusePublish(p *mqtt.Publish, m *store.Message, result routeResult) {
	c.emitDropEvent(result.refusal, m)
	if c.w.b.tracing() {
		c.w.b.traces.Refused(c.client.id, m, result.refusal, c.w.b.explainRefusal(result.refusal))
	}
	why := fmt.Sprintf("%s (topic %.100q)", c.w.b.explainRefusal(result.refusal), string(m.Topic))
	canTell := p.QoS > 0 && c.link.Version == mqtt.V5
	if !canTell && result.refusal != incident.ReservedTopic {
		c.fail(result.refusal, result.reason, why)
		return
	}
	c.report(result.refusal, why)
	c.nack(p, result.reason, why)
}

// nack answers a PUBLISH with an error, which 3.x has no room for.
func (c *conn) nack(p *mqtt.Publish, reason mqtt.Reason, why string) {
	if p.QoS == 0 {
		return
	}
	packet := c.replyWithReasonString(why, func(props mqtt.Properties) []byte {
		return (&mqtt.Ack{Type: publishAckType(p.QoS), ID: p.ID, Reason: reason, Properties: props}).Append(nil, c.link.Version)
	})
	c.mu.Lock()
	c.reply(0, packet)
	c.mu.Unlock()
}

// checkTopic reports whether clients may publish to a valid topic.
func (b *Broker) checkTopic(topic []byte) (incident.Kind, mqtt.Reason) {
	if topic[0] == '$' && topicfilter.Reserved(borrow.String(topic)) {
		return incident.ReservedTopic, mqtt.NotAuthorized
	}
	if len(topic) >= b.limits.MaxTopicLevels && bytes.Count(topic, []byte("/")) >= b.limits.MaxTopicLevels {
		return incident.TopicLevels, mqtt.TopicNameInvalid
	}
	return 0, mqtt.Success
}

// explainRefusal explains why a message or a subscription is refused.
func (b *Broker) explainRefusal(what incident.Kind) string {
	switch what {
	case incident.ReservedTopic:
		return "clients cannot publish to $SYS"
	case incident.TopicLevels:
		return fmt.Sprintf("a topic may have at most %d levels", b.limits.MaxTopicLevels)
	case incident.SubscriptionLimit:
		return fmt.Sprintf("a session may have at most %d subscriptions", b.limits.MaxSubscriptions)
	case incident.BacklogFull:
		return "a subscriber's backlog is full"
	default:
		return "the disk is too full to store the message"
	}
}
