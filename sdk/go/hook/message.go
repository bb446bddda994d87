package hook

import (
	"bytes"
	"slices"
	"strings"
)

// Message is an application message.
type Message struct {
	Topic      string
	Payload    []byte
	QoS        uint8
	Retain     bool
	Properties Properties
}

// Properties are a message's MQTT 5 properties. An empty value means that the property is absent.
type Properties struct {
	ContentType, ResponseTopic string
	CorrelationData            []byte
	User                       Pairs
	// Expiry is the Message Expiry Interval in seconds, if Expires is set.
	Expiry  uint32
	Expires bool
	// UTF8 is the Payload Format Indicator.
	UTF8 bool
}

// Clone returns a copy that shares no memory with m. Even the strings are copied.
func (m *Message) Clone() Message {
	c := *m
	c.Topic, c.Payload = strings.Clone(m.Topic), bytes.Clone(m.Payload)
	p := &c.Properties
	p.ContentType, p.ResponseTopic = strings.Clone(p.ContentType), strings.Clone(p.ResponseTopic)
	p.CorrelationData, p.User = bytes.Clone(p.CorrelationData), nil
	for _, pair := range m.Properties.User {
		p.User = append(p.User, Pair{strings.Clone(pair.Name), strings.Clone(pair.Value)})
	}
	return c
}

// Equal reports whether two messages have the same content. It is fast if they share their memory.
func (m *Message) Equal(other *Message) bool {
	p, q := &m.Properties, &other.Properties
	return m.Topic == other.Topic && m.QoS == other.QoS && m.Retain == other.Retain && bytes.Equal(m.Payload, other.Payload) &&
		p.ContentType == q.ContentType && p.ResponseTopic == q.ResponseTopic && bytes.Equal(p.CorrelationData, q.CorrelationData) &&
		p.Expiry == q.Expiry && p.Expires == q.Expires && p.UTF8 == q.UTF8 && slices.Equal(p.User, q.User)
}
