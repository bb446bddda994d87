// Package wire is the gRPC protocol between Weir and a process plugin, in Go. It is exported only
// because package guest and the broker share it: a plugin's author has no use for it, and its Go
// API may change in any release. The protocol itself, sdk/proto/plugin.proto, is stable.
package wire

//go:generate protoc -I ../../proto --go_out=. --go_opt=paths=source_relative,Mplugin.proto=./;wire --go-grpc_out=. --go-grpc_opt=paths=source_relative,Mplugin.proto=./;wire plugin.proto

import (
	"math"

	"github.com/hashicorp/go-plugin"

	"github.com/weirmq/weir/sdk/go/hook"
)

// Handshake is how the broker and a plugin know each other.
var Handshake = plugin.HandshakeConfig{ProtocolVersion: 1, MagicCookieKey: "WEIR_PLUGIN", MagicCookieValue: "process"}

// EncodePairs returns pairs in the protocol's form.
func EncodePairs(pairs hook.Pairs) []*Pair {
	encoded := make([]*Pair, len(pairs))
	for i, p := range pairs {
		encoded[i] = &Pair{Name: []byte(p.Name), Value: []byte(p.Value)}
	}
	return encoded
}

// DecodePairs undoes [EncodePairs].
func DecodePairs(encoded []*Pair) hook.Pairs {
	if len(encoded) == 0 {
		return nil
	}
	pairs := make(hook.Pairs, len(encoded))
	for i, p := range encoded {
		pairs[i] = hook.Pair{Name: string(p.Name), Value: string(p.Value)}
	}
	return pairs
}

// EncodeMessage returns a message in the protocol's form, which shares m's slices of bytes.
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

// DecodeMessage undoes [EncodeMessage], and shares the same. A QoS that is out of range stays so.
func DecodeMessage(m *Message) hook.Message {
	if m == nil {
		return hook.Message{}
	}
	return hook.Message{
		Topic: string(m.Topic), Payload: m.Payload, QoS: uint8(min(m.Qos, math.MaxUint8)), Retain: m.Retain,
		Properties: hook.Properties{
			ContentType: string(m.ContentType), ResponseTopic: string(m.ResponseTopic), CorrelationData: m.CorrelationData,
			User: DecodePairs(m.UserProperties), Expiry: m.GetExpiry(), Expires: m.Expiry != nil, UTF8: m.Utf8,
		},
	}
}
