package store

import (
	"github.com/weirmq/weir/core/mqtt"
)

// LargeMessage is the size from which it is cheaper to share one copy of a message than to copy it, even for two
// receivers.
const LargeMessage = 16 << 10

// Message is an application message. It is either borrowed or kept.
//
// A borrowed message points into a buffer that will be reused. A message that was just decoded, for example, points
// into the read buffer, and is valid only until its packet has been handled.
//
// A kept message owns its bytes. It is immutable, and may be shared and used for any length of time. Keep returns the
// kept form of a message.
type Message struct {
	Topic, Payload []byte
	// Properties are the properties that are forwarded unchanged, so not Topic Alias or Message Expiry Interval.
	Properties mqtt.Properties
	// ExpiresAt is 0 for a message without expiry.
	ExpiresAt Time
	QoS       mqtt.QoS
	Retain    bool
	// CharactersChecked is set once this broker has checked the message for control characters, which saves a check for each
	// recipient. It is not stored.
	CharactersChecked bool
	// SampledAt is set on the messages that are sampled to measure latency, and is 0 on the others. It is when the
	// message was read, in microseconds of uptime, and wraps around. It is not stored.
	SampledAt uint32
	Provenance

	kept *Message
}

// Keep returns the kept form of m, which owns its bytes. A borrowed message is copied only by the first call.
func (m *Message) Keep() *Message {
	if m.kept == nil {
		k, b := allocateMessage(m.Size())
		k.ExpiresAt, k.QoS, k.Retain, k.SampledAt, k.Provenance = m.ExpiresAt, m.QoS, m.Retain, m.SampledAt, m.Provenance
		k.CharactersChecked = m.CharactersChecked
		t, p := len(m.Topic), len(m.Topic)+len(m.Properties)
		b = append(append(append(b, m.Topic...), m.Properties...), m.Payload...)
		k.Topic, k.Properties, k.Payload = b[:t:t], b[t:p:p], b[p:len(b):len(b)]
		k.kept, m.kept = k, k
	}
	return m.kept
}

// allocateMessage returns an empty message, and room for size bytes. A small message gets both from one allocation.
func allocateMessage(size int) (*Message, []byte) {
	switch {
	case size <= 64:
		both := new(messageWith[[64]byte])
		return &both.Message, both.bytes[:0]
	case size <= 128:
		both := new(messageWith[[128]byte])
		return &both.Message, both.bytes[:0]
	case size <= 256:
		both := new(messageWith[[256]byte])
		return &both.Message, both.bytes[:0]
	}
	return new(Message), make([]byte, 0, size)
}

type messageWith[Bytes any] struct {
	Message
	bytes Bytes
}

// Kept reports whether m has a kept form already, so that Keep would copy nothing.
func (m *Message) Kept() bool { return m.kept != nil }

// Size returns the message's length in bytes.
func (m *Message) Size() int { return len(m.Topic) + len(m.Properties) + len(m.Payload) }

// Weight is roughly how many bytes of memory the message uses in a queue.
func (m *Message) Weight() int { return m.Size() + 64 }

// Expired reports whether the message's expiry interval has passed.
func (m *Message) Expired(now Time) bool { return m.ExpiresAt != 0 && now >= m.ExpiresAt }

// TooLateToSend reports whether it is too late to begin a delivery. Unlike Expired, it allows the millisecond of the
// expiry itself, so that a message with an expiry interval of 0 reaches the subscribers that are ready for it.
func (m *Message) TooLateToSend(now Time) bool { return m.Expired(now - 1) }

func (m *Message) append(dst []byte) []byte { return appendBytes(m.appendHead(dst), m.Payload) }

// appendHead appends the fields that precede the payload and its length.
func (m *Message) appendHead(dst []byte) []byte {
	dst = appendInts(dst, uint64(m.ExpiresAt), uint64(m.QoS), flag(m.Retain))
	return appendBytes(appendBytes(dst, m.Topic), m.Properties)
}

// message decodes a message that borrows its bytes from the value.
func (d *decoder) message() *Message {
	return &Message{
		ExpiresAt: d.time(), QoS: d.qos(), Retain: d.bool(),
		Topic: d.bytes(), Properties: d.bytes(), Payload: d.bytes(),
	}
}

// DeliveryOptions say how a message is delivered to one session.
type DeliveryOptions struct {
	// IDs are the Subscription Identifiers of the subscriptions that matched. The slice is immutable.
	IDs    []uint32
	QoS    mqtt.QoS
	Retain bool
}

func (opts *DeliveryOptions) append(dst []byte) []byte {
	dst = appendInts(dst, uint64(opts.QoS), flag(opts.Retain), uint64(len(opts.IDs)))
	for _, id := range opts.IDs {
		dst = appendInts(dst, uint64(id))
	}
	return dst
}

func (d *decoder) deliveryOptions() DeliveryOptions {
	opts := DeliveryOptions{QoS: d.qos(), Retain: d.bool()}
	for range d.count() {
		opts.IDs = append(opts.IDs, uint32(d.uint()))
	}
	return opts
}
