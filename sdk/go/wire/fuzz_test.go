package wire

import (
	"bytes"
	"cmp"
	"math"
	"testing"
	"time"

	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/weirmq/weir/internal/plugintest"
	"github.com/weirmq/weir/sdk/go/hook"
)

func mustMarshal(tb testing.TB, m proto.Message) []byte {
	encoded, err := proto.Marshal(m)
	if err != nil {
		tb.Fatal(err)
	}
	return encoded
}

// applied applies an answer to a call using the generated code, as a reference.
func applied(a *Answer, c *hook.Call) hook.Verdict {
	switch {
	case c.Kind == hook.Authenticate && a.Login != nil:
		a.Login.apply(c.Client, c.Login)
	case c.Kind == hook.AuthorizeSubscribe && a.Qos != nil:
		c.Access.QoS = min(c.Access.QoS, narrow(uint64(*a.Qos)))
	case c.Kind == hook.Transform && a.Message != nil:
		c.Message = DecodeMessage(a.Message)
	}
	v := hook.Verdict{Decision: hook.Decision(narrow(uint64(a.Decision))), Reason: string(a.Reason), Note: string(a.Note)}
	if a.Code <= math.MaxUint8 {
		v.Code = uint8(a.Code)
	}
	return v
}

// hasWideNumber reports whether the encoding may hold a number of more than 32 bits, which protobuf
// truncates and Weir refuses.
func hasWideNumber(encoded []byte) bool {
	for i := range encoded {
		if n, size := protowire.ConsumeVarint(encoded[i:]); size > 0 && n > math.MaxUint32 {
			return true
		}
	}
	return false
}

// FuzzAnswer checks that the broker accepts the same answers as protobuf, and decodes them to the same values.
func FuzzAnswer(f *testing.F) {
	for kind := range uint8(6) {
		for _, seed := range []string{"", "\x08\x01", "\x08", "\x00\x00", "\x0a\x01\x01", "\x42\x05\x0a", "\x42\x02\x42\x01", "\x32\x01\xff", "\x7d\x01\x02\x03\x04\x08\x01", "\x08\x81\x02", "\x2a\x00"} {
			f.Add(kind, []byte(seed))
		}
		c := plugintest.Call(hook.Transform)
		c.Client.Username, c.Message.Topic = "new", "new"
		full := mustMarshal(f, &Answer{
			Decision: 2, Code: 0x97, Reason: []byte("why"), Note: []byte("note"), Login: encodeLoginChange(c.Client, c.Login), Qos: new(uint32(1)), Message: EncodeMessage(&c.Message),
		})
		f.Add(kind, full)
		f.Add(kind, append(full[:len(full):len(full)], full...))
	}
	f.Fuzz(func(t *testing.T, kind uint8, encoded []byte) {
		encoded = bytes.Clone(encoded)
		var answer Answer
		refusal := proto.Unmarshal(encoded, &answer)
		got, want := &plugintest.Call(plugintest.Kind(kind)).Call, &plugintest.Call(plugintest.Kind(kind)).Call
		verdict, err := ApplyAnswer(encoded, got)
		if (err != nil) != (refusal != nil || answer.Error != nil) {
			t.Fatalf("got %v; protobuf says %v, %v", err, &answer, refusal)
		}
		var wantVerdict hook.Verdict
		if err == nil {
			if hasWideNumber(encoded) {
				return
			}
			wantVerdict = applied(&answer, want)
		}
		clear(encoded)
		if verdict != wantVerdict || describe(got) != describe(want) { // the result must not point into encoded
			t.Fatalf("got %+v, %s; want %+v, %s", verdict, describe(got), wantVerdict, describe(want))
		}
	})
}

// message is a stream that returns the same message for ever.
type message []byte

func (message) SendMsg(any) error { return nil }

func (m message) RecvMsg(to any) error {
	return Codec.Unmarshal(mem.BufferSlice{mem.SliceBuffer(m)}, to)
}

// decodeAll decodes a message as the Go SDK does, and converts its batches to the generated types.
func decodeAll(encoded []byte) (*ToPlugin, error) {
	m, batches, err := ReceiveToPlugin(message(encoded))
	for _, encoded := range batches {
		id, timeout, calls, err := SplitBatch(encoded)
		if err != nil {
			return nil, err
		}
		batch, client := &Batch{Id: id, TimeoutMs: uint64(timeout.Milliseconds())}, new(hook.Client)
		for _, encoded := range calls {
			c := &hook.Call{Client: client}
			if err := DecodeCall(encoded, c); err != nil {
				return nil, err
			}
			batch.Calls = append(batch.Calls, allOf(c))
		}
		m.Batches = append(m.Batches, batch)
	}
	return m, err
}

// allOf is like generatedCall, but includes the fields of every hook.
func allOf(c *hook.Call) *Call {
	call := generatedCall(&hook.Call{Client: c.Client, Access: c.Access})
	call.Hook, call.Message = Hook(c.Kind), EncodeMessage(&c.Message)
	if c.Login != nil {
		call.Login = encodeLogin(c.Login)
	}
	if c.Event != nil {
		call.Event = encodeEvent(c.Event)
	}
	return call
}

// expect normalizes a batch to the form that decodeAll returns: no field is absent, and numbers
// have the widths of Go's types.
func expect(batch *Batch) {
	batch.TimeoutMs = min(batch.TimeoutMs, math.MaxInt64/uint64(time.Millisecond))
	client := new(Client)
	for _, c := range batch.Calls {
		client = cmp.Or(c.Client, client)
		c.Client, c.Access, c.Message = client, cmp.Or(c.Access, new(Access)), cmp.Or(c.Message, new(Message))
		c.Hook, client.Version, c.Access.Qos, c.Message.Qos = c.Hook&0xFFFF, client.Version&0xFF, c.Access.Qos&0xFF, min(c.Message.Qos, 0xFF)
		if c.Login != nil {
			c.Login = encodeLogin(decodeLogin(c.Login))
		}
		if c.Event != nil {
			c.Event = encodeEvent(decodeEvent(c.Event))
		}
	}
}

// FuzzToPlugin checks that no message crashes the Go SDK, and that the SDK decodes a valid message
// as protobuf does.
func FuzzToPlugin(f *testing.F) {
	f.Add(mustMarshal(f, &ToPlugin{Start: &Start{Settings: []*Pair{{Name: []byte("k")}}}, Replies: []*Reply{{Id: 1, Value: []byte{}}}, Ping: true}))
	for kind := range uint8(6) {
		c := &plugintest.Call(plugintest.Kind(kind)).Call
		encoded, err := EncodeBatch(7, time.Second, []*hook.Call{c, c}, 0)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(encoded)
		f.Add(encoded[:len(encoded)-1])
	}
	f.Fuzz(func(t *testing.T, encoded []byte) {
		_, err := decodeAll(encoded)
		var want ToPlugin
		if (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(encoded, &want) != nil {
			return
		}
		if err != nil {
			t.Fatalf("got %v; protobuf reads %v", err, &want)
		}
		// Encode the message again, because the broker never repeats a field, and protobuf would
		// merge repeated fields.
		got, err := decodeAll(mustMarshal(t, &want))
		for _, batch := range want.Batches {
			expect(batch)
		}
		if err != nil || !proto.Equal(got, &want) {
			t.Fatalf("got %v, %v; want %v", got, err, &want)
		}
	})
}
