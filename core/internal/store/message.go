package store

import (
	"math"

	"github.com/weirmq/weir/core/mqtt"
)

// Time is a point on the wall clock, in Unix milliseconds.
type Time int64

// Never is a time that does not come.
const Never Time = math.MaxInt64

// Plus returns the time a number of seconds later.
func (t Time) Plus(seconds uint32) Time { return t + 1000*Time(seconds) }

// LargeMessage is the size from which one copy of a message beats one each for as few as two receivers.
const LargeMessage = 16 << 10

// Message is an application message.
//
// One that was just decoded borrows the read buffer, and lasts until its packet is
// handled. Whoever needs it longer calls Keep. A kept message is immutable and shared.
type Message struct {
	Topic, Payload []byte
	// Properties are those that are forwarded unchanged: no alias and no expiry.
	Properties mqtt.Properties
	// ExpiresAt is 0 for a message without expiry.
	ExpiresAt Time
	QoS       mqtt.QoS
	Retain    bool
	// SampledAt, unless 0, is when the message was read, in microseconds of uptime that wrap around.
	// Only a sample has it, and it is not stored.
	SampledAt uint32

	kept *Message
}

// Keep returns a message that owns its bytes. A borrowed message is copied once, however
// many ask.
func (m *Message) Keep() *Message {
	if m.kept == nil {
		k := &Message{ExpiresAt: m.ExpiresAt, QoS: m.QoS, Retain: m.Retain, SampledAt: m.SampledAt}
		t, p := len(m.Topic), len(m.Topic)+len(m.Properties)
		b := append(append(append(make([]byte, 0, m.Size()), m.Topic...), m.Properties...), m.Payload...)
		k.Topic, k.Properties, k.Payload = b[:t:t], b[t:p:p], b[p:]
		k.kept, m.kept = k, k
	}
	return m.kept
}

// Kept reports whether Keep would copy nothing.
func (m *Message) Kept() bool { return m.kept != nil }

// Size returns the message's length in bytes.
func (m *Message) Size() int { return len(m.Topic) + len(m.Properties) + len(m.Payload) }

// Weight is about what it costs to hold the message in a queue, in bytes.
func (m *Message) Weight() int { return m.Size() + 64 }

// Expired reports whether the message's lifetime is over.
func (m *Message) Expired(now Time) bool { return m.ExpiresAt != 0 && now >= m.ExpiresAt }

// TooLateToSend reports whether it is too late to begin a delivery. Unlike Expired it allows the last
// instant, so an expiry interval of 0 reaches the subscribers that are ready.
func (m *Message) TooLateToSend(now Time) bool { return m.Expired(now - 1) }

func (m *Message) append(dst []byte) []byte {
	dst = appendInts(dst, uint64(m.ExpiresAt), uint64(m.QoS), flag(m.Retain))
	return appendBytes(appendBytes(appendBytes(dst, m.Topic), m.Properties), m.Payload)
}

// message returns a message that borrows from the value.
func (d *decoder) message() *Message {
	return &Message{
		ExpiresAt: d.time(), QoS: d.qos(), Retain: d.bool(),
		Topic: d.bytes(), Properties: d.bytes(), Payload: d.bytes(),
	}
}

// DeliveryOptions say how a message is delivered to one session.
type DeliveryOptions struct {
	// IDs are the identifiers of the subscriptions that matched. The slice is immutable.
	IDs    []uint32
	QoS    mqtt.QoS
	Retain bool
}

func (t *DeliveryOptions) append(dst []byte) []byte {
	dst = appendInts(dst, uint64(t.QoS), flag(t.Retain), uint64(len(t.IDs)))
	for _, id := range t.IDs {
		dst = appendInts(dst, uint64(id))
	}
	return dst
}

func (d *decoder) terms() DeliveryOptions {
	t := DeliveryOptions{QoS: d.qos(), Retain: d.bool()}
	for range d.count() {
		t.IDs = append(t.IDs, uint32(d.uint()))
	}
	return t
}
