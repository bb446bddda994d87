// Package hookcall converts between the broker's messages and the calls of package plugins, and caches the hooks'
// verdicts. The conversions copy nothing: each form borrows the other's bytes.
package hookcall

import (
	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// PublishHooks are the hooks that a client's message passes, once, before it is routed.
const PublishHooks = hook.AuthorizePublish | hook.Transform

// ForPublish fills in call for the PublishHooks. topic is that of p, with any alias resolved. The user properties
// are built in scratch, which is returned for reuse.
func ForPublish(call *plugins.Call, who *hook.Client, p *mqtt.Publish, topic []byte, scratch hook.Pairs) hook.Pairs {
	call.Kind, call.Client = PublishHooks, who
	// The fields are set one by one, since a struct literal is built on the stack and copied, which takes several times as long.
	a, m, to := &call.Access, &call.Message, &call.Message.Properties
	a.Topic, a.QoS, a.Retain, a.Size = borrow.String(topic), uint8(p.QoS), p.Retain, len(p.Payload)
	m.Topic, m.Payload, m.QoS, m.Retain = borrow.String(topic), p.Payload, uint8(p.QoS), p.Retain
	*to = hook.Properties{}
	if len(p.Properties) == 0 {
		return scratch
	}
	to.User = scratch[:0]
	for prop := range p.Properties.All() {
		switch prop.ID {
		case mqtt.PayloadFormat:
			to.UTF8 = prop.Int == 1
		case mqtt.MessageExpiry:
			to.Expiry, to.Expires = prop.Int, true
		case mqtt.ContentType:
			to.ContentType = borrow.String(prop.Value)
		case mqtt.ResponseTopic:
			to.ResponseTopic = borrow.String(prop.Value)
		case mqtt.CorrelationData:
			to.CorrelationData = prop.Value
		case mqtt.UserProperty:
			to.User = append(to.User, hook.Pair{Name: borrow.String(prop.Name), Value: borrow.String(prop.Value)})
		}
	}
	if cap(to.User) > 1024 {
		return scratch
	}
	return to.User
}

// ToMessage fills in m from a hook's message, which the chain has validated. A Message Expiry Interval stays among
// the properties. Those are built in scratch, which is returned for reuse.
func ToMessage(m *store.Message, from *hook.Message, scratch mqtt.Properties) mqtt.Properties {
	*m = store.Message{
		Topic: borrow.Bytes(from.Topic), Payload: from.Payload, QoS: mqtt.QoS(from.QoS), Retain: from.Retain,
		Properties: appendProperties(scratch[:0], &from.Properties),
	}
	if cap(m.Properties) > 64<<10 {
		return scratch
	}
	return m.Properties
}

func appendProperties(dst mqtt.Properties, p *hook.Properties) mqtt.Properties {
	if p.UTF8 {
		dst = dst.AddInt(mqtt.PayloadFormat, 1)
	}
	if p.Expires {
		dst = dst.AddInt(mqtt.MessageExpiry, p.Expiry)
	}
	if p.ContentType != "" {
		dst = dst.AddString(mqtt.ContentType, p.ContentType)
	}
	if p.ResponseTopic != "" {
		dst = dst.AddString(mqtt.ResponseTopic, p.ResponseTopic)
	}
	if len(p.CorrelationData) > 0 {
		dst = dst.AddString(mqtt.CorrelationData, borrow.String(p.CorrelationData))
	}
	for _, pair := range p.User {
		dst = dst.AddUser(pair.Name, pair.Value)
	}
	return dst
}

// MaxPacketSize returns an upper bound on the size of the PUBLISH packet for a hook's message.
func MaxPacketSize(m *hook.Message) int {
	const framing = 5 + 2 + 2 + 4 + 2 + 5 + 3*3 // of the packet, and of every property but the user properties
	p := &m.Properties
	n := framing + len(m.Topic) + len(m.Payload) + len(p.ContentType) + len(p.ResponseTopic) + len(p.CorrelationData)
	for _, pair := range p.User {
		n += 5 + len(pair.Name) + len(pair.Value)
	}
	return n
}
