package broker

import (
	"bytes"
	"fmt"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// applyProperties gives m its properties, and resolves or sets its topic alias.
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

// takeProperties sets m.Properties to the properties that are forwarded unchanged, and turns a Message Expiry Interval
// into m.ExpiresAt. It returns the topic alias, and whether there is a Subscription Identifier; those concern only this
// connection. scratch, which may be nil, saves an allocation.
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
