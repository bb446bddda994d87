package hook

import (
	"bytes"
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

// Properties are a message's MQTT 5 properties. One that is empty is absent.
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

// Clone returns a copy that shares no memory with m, not even that of its strings.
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
