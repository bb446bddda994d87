package broker

import (
	"bytes"
	"fmt"

	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/topicfilter"
)

// refusePublish tells the client that a message is refused. At QoS 0 and in MQTT 3.x no packet can say so, and the
// client is disconnected instead, so that it never takes a refusal for success. Only a message to $SYS is dropped
// quietly, as a denied message is, and a QoS 0 message that has come over a bridge of this broker.
func (c *conn) refusePublish(p *mqtt.Publish, m *store.Message, result routeResult) {
	c.refusePublishBecause(p, m, result.refusal, result.reason, c.w.b.explainRefusal(result.refusal))
}

// refusePublishBecause is refusePublish with an explanation of the caller's own.
func (c *conn) refusePublishBecause(p *mqtt.Publish, m *store.Message, what incident.Kind, reason mqtt.Reason, why string) {
	c.emitDropEvent(what, m)
	if c.w.b.tracing() {
		c.w.b.traces.Refused(c.client.id, m, what, why)
	}
	why = fmt.Sprintf("%s (topic %.100q)", why, string(m.Topic))
	temporary := reason == mqtt.QuotaExceeded
	canTell := p.QoS > 0 && c.canRefuseAlone(temporary)
	if !canTell && what != incident.ReservedTopic && (temporary || !c.listener.Consumers) {
		c.fail(what, reason, why)
		return
	}
	c.report(what, why)
	c.nack(p, reason, why)
}

// nack answers a PUBLISH with an error. MQTT 3.x has no reason codes, so there it is a plain acknowledgement.
func (c *conn) nack(p *mqtt.Publish, reason mqtt.Reason, why string) {
	if p.QoS == 0 {
		return
	}
	c.acknowledgeEarly()
	packet := c.replyWithReasonString(why, func(props mqtt.Properties) []byte {
		return (&mqtt.Ack{Type: publishAckType(p.QoS), ID: p.ID, Reason: reason, Properties: props}).Append(nil, c.link.Version)
	})
	c.mu.Lock()
	c.reply(0, packet)
	c.mu.Unlock()
}

// checkTopic returns Success if a client may publish to a well-formed topic, and otherwise the refusal. clientID is empty
// for a publisher that is not a client.
func (b *Broker) checkTopic(topic []byte, clientID string) (incident.Kind, mqtt.Reason) {
	if topic[0] == '$' && topicfilter.ReservedFor(borrow.String(topic), clientID) {
		return incident.ReservedTopic, mqtt.NotAuthorized
	}
	if len(topic) >= b.limits.MaxTopicLevels && bytes.Count(topic, []byte("/")) >= b.limits.MaxTopicLevels {
		return incident.TopicLevels, mqtt.TopicNameInvalid
	}
	return 0, mqtt.Success
}

// explainRefusal explains why a message, a subscription or a session is refused.
func (b *Broker) explainRefusal(what incident.Kind) string {
	switch what {
	case incident.ReservedTopic:
		return "clients cannot publish to $SYS"
	case incident.TopicLevels:
		return fmt.Sprintf("a topic may have at most %d levels", b.limits.MaxTopicLevels)
	case incident.SubscriptionLimit:
		return fmt.Sprintf("a session may have at most %d subscriptions", b.limits.MaxSubscriptions)
	case incident.SessionBudget:
		return explainBudget("sessions", "session_budget", b.limits.SessionBudget)
	case incident.SubscriptionBudget:
		return explainBudget("subscriptions", "subscription_budget", b.limits.SubscriptionBudget)
	case incident.RetainedLimit:
		return b.explainRetainedLimit()
	case incident.ControlCharacter:
		return "a filter may have no control character or noncharacter"
	case incident.BacklogFull:
		return "a subscriber's backlog is full"
	default:
		return "the disk is too full to store the message"
	}
}
