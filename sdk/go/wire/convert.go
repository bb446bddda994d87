package wire

import (
	"math"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
)

// EncodePairs returns pairs in the protocol's form.
func EncodePairs(pairs hook.Pairs) []*Pair {
	encoded := make([]*Pair, len(pairs))
	for i, p := range pairs {
		encoded[i] = &Pair{Name: []byte(p.Name), Value: []byte(p.Value)}
	}
	return encoded
}

// DecodePairs is the inverse of [EncodePairs].
func DecodePairs(encoded []*Pair) (pairs hook.Pairs) {
	for _, p := range encoded {
		pairs = append(pairs, hook.Pair{Name: string(p.Name), Value: string(p.Value)})
	}
	return pairs
}

// EncodeMessage returns a message in the protocol's form. The result shares m's payload and
// correlation data.
func EncodeMessage(m *hook.Message) *Message {
	p := &m.Properties
	encoded := &Message{
		Topic: []byte(m.Topic), Payload: m.Payload, Qos: uint32(m.QoS), Retain: m.Retain,
		ContentType: []byte(p.ContentType), ResponseTopic: []byte(p.ResponseTopic), CorrelationData: p.CorrelationData,
		UserProperties: EncodePairs(p.User), Utf8: p.UTF8,
	}
	if p.Expires {
		encoded.Expiry = new(p.Expiry)
	}
	return encoded
}

// DecodeMessage is the inverse of [EncodeMessage]. The result shares m's payload and correlation data.
func DecodeMessage(m *Message) hook.Message {
	if m == nil {
		return hook.Message{}
	}
	return hook.Message{
		Topic: string(m.Topic), Payload: m.Payload, QoS: narrow(uint64(m.Qos)), Retain: m.Retain,
		Properties: hook.Properties{
			ContentType: string(m.ContentType), ResponseTopic: string(m.ResponseTopic), CorrelationData: m.CorrelationData,
			User: DecodePairs(m.UserProperties), Expiry: m.GetExpiry(), Expires: m.Expiry != nil, UTF8: m.Utf8,
		},
	}
}

// narrow converts n to a uint8. It saturates, so that a number that is out of range cannot wrap
// around to a valid value.
func narrow(n uint64) uint8 { return uint8(min(n, math.MaxUint8)) }

// encodeExpiry converts t to Unix milliseconds. 0 means never, so a time at the epoch becomes 1.
func encodeExpiry(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return max(t.UnixMilli(), 1)
}

func decodeExpiry(milliseconds int64) time.Time {
	if milliseconds == 0 {
		return time.Time{}
	}
	return time.UnixMilli(max(milliseconds, 1))
}

func encodeLogin(l *hook.Login) *Login {
	return &Login{
		Password: l.Password, CleanStart: l.CleanStart, KeepAlive: uint32(l.KeepAlive), SessionExpiry: l.SessionExpiry,
		UserProperties: EncodePairs(l.UserProperties), Method: l.Method, Data: l.Data,
		Reauthentication: l.Reauthentication, State: l.State, ExpiresUnixMs: encodeExpiry(l.Expires),
	}
}

func decodeLogin(l *Login) *hook.Login {
	return &hook.Login{
		Password: l.Password, CleanStart: l.CleanStart, KeepAlive: uint16(l.KeepAlive), SessionExpiry: l.SessionExpiry,
		UserProperties: DecodePairs(l.UserProperties), Method: l.Method, Data: l.Data,
		Reauthentication: l.Reauthentication, State: l.State, Expires: decodeExpiry(l.ExpiresUnixMs),
	}
}

func encodeLoginChange(client *hook.Client, l *hook.Login) *LoginChange {
	return &LoginChange{
		Username: append([]byte{}, client.Username...), Attributes: &LoginChange_Attributes{Pairs: EncodePairs(client.Attributes)},
		State: append([]byte{}, l.State...), Reply: l.Reply, ExpiresUnixMs: new(encodeExpiry(l.Expires)),
	}
}

func (change *LoginChange) apply(client *hook.Client, l *hook.Login) {
	if change.Username != nil {
		client.Username = string(change.Username)
	}
	if change.Attributes != nil {
		client.Attributes = DecodePairs(change.Attributes.Pairs)
	}
	if change.State != nil {
		l.State = change.State
	}
	if change.ExpiresUnixMs != nil {
		l.Expires = decodeExpiry(*change.ExpiresUnixMs)
	}
	l.Reply = change.Reply
}

func encodeEvent(e *hook.Event) *Event {
	return &Event{TimeUnixMs: e.Time.UnixMilli(), Resumed: e.Resumed, Topic: e.Topic, Qos: uint32(e.QoS), Cause: []byte(e.Cause), Group: e.Group}
}

func decodeEvent(e *Event) *hook.Event {
	return &hook.Event{Time: time.UnixMilli(e.TimeUnixMs), Resumed: e.Resumed, Topic: e.Topic, QoS: uint8(e.Qos), Cause: string(e.Cause), Group: e.Group}
}
