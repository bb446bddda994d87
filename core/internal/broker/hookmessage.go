package broker

import (
	"unsafe"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Messages go to hooks and come back without a copy: each form borrows from the other.

func borrowString(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }
func borrowBytes(s string) []byte  { return unsafe.Slice(unsafe.StringData(s), len(s)) }

// askToPublish makes call the question whether p may be published to topic, and as what. It uses
// scratch for the user properties, and returns it for the next time.
func askToPublish(call *plugins.Call, who *hook.Client, p *mqtt.Publish, topic []byte, scratch hook.Pairs) hook.Pairs {
	call.Kind, call.Client = publishHooks, who
	// Field by field: literals are built on the stack and copied, which takes several times as long.
	a, m, to := &call.Access, &call.Message, &call.Message.Properties
	a.Topic, a.QoS, a.Retain, a.Size = borrowString(topic), uint8(p.QoS), p.Retain, len(p.Payload)
	m.Topic, m.Payload, m.QoS, m.Retain = borrowString(topic), p.Payload, uint8(p.QoS), p.Retain
	*to = (hook.Properties{})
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
			to.ContentType = borrowString(prop.Value)
		case mqtt.ResponseTopic:
			to.ResponseTopic = borrowString(prop.Value)
		case mqtt.CorrelationData:
			to.CorrelationData = prop.Value
		case mqtt.UserProperty:
			to.User = append(to.User, hook.Pair{Name: borrowString(prop.Name), Value: borrowString(prop.Value)})
		}
	}
	if cap(to.User) > 1024 {
		return scratch
	}
	return to.User
}

// fromHook makes m a checked message of a hook's, with any expiry interval still among its
// properties. It uses scratch for those, and returns it for the next time.
func fromHook(m *store.Message, from *hook.Message, scratch mqtt.Properties) mqtt.Properties {
	*m = store.Message{
		Topic: borrowBytes(from.Topic), Payload: from.Payload, QoS: mqtt.QoS(from.QoS), Retain: from.Retain,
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
		dst = dst.AddString(mqtt.CorrelationData, borrowString(p.CorrelationData))
	}
	for _, pair := range p.User {
		dst = dst.AddUser(pair.Name, pair.Value)
	}
	return dst
}

// packetSize returns at most how large the PUBLISH of a hook's message is.
func packetSize(m *hook.Message) int {
	const framing = 5 + 2 + 2 + 4 + 2 + 5 + 3*3 // of the packet, and of the properties that stand once
	p := &m.Properties
	n := framing + len(m.Topic) + len(m.Payload) + len(p.ContentType) + len(p.ResponseTopic) + len(p.CorrelationData)
	for _, pair := range p.User {
		n += 5 + len(pair.Name) + len(pair.Value)
	}
	return n
}
