package wire

import (
	"runtime"

	"google.golang.org/grpc/encoding"
	grpcproto "google.golang.org/grpc/encoding/proto"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"
)

// Stream is either end of a session, with [Codec] as its codec.
type Stream interface {
	SendMsg(any) error
	RecvMsg(any) error
}

// Codec is gRPC's protobuf codec, extended so that [Pump] and the receiving functions can pass
// messages that are already encoded.
var Codec encoding.CodecV2 = codec{encoding.GetCodecV2(grpcproto.Name)}

type codec struct{ encoding.CodecV2 }

func (c codec) Marshal(v any) (mem.BufferSlice, error) {
	if encoded, ok := v.(mem.BufferSlice); ok {
		return encoded, nil
	}
	return c.CodecV2.Marshal(v)
}

func (c codec) Unmarshal(data mem.BufferSlice, v any) error {
	if encoded, ok := v.(*[]byte); ok {
		*encoded = data.Materialize()
		return nil
	}
	return c.CodecV2.Unmarshal(data, v)
}

// mergeBytes limits the size of a gRPC message that Pump merges from several pieces.
const mergeBytes = 1 << 20

// Pump sends pieces until done is closed or a send fails. encode returns a piece as an encoded
// [ToPlugin] or [ToBroker], or nil to skip the piece. All the pieces that are waiting are sent as
// one message, which works because protobuf decodes concatenated messages by merging them.
func Pump[T any](stream Stream, pieces <-chan T, encode func(T) []byte, done <-chan struct{}) error {
	var (
		merged mem.BufferSlice
		size   int
	)
	flush := func() (err error) {
		if size > 0 {
			err = stream.SendMsg(merged)
		}
		merged, size = nil, 0
		return err
	}
	for {
		select {
		case piece := <-pieces:
			if size == 0 {
				runtime.Gosched() // let runnable goroutines add their pieces
			}
			encoded := encode(piece)
			if size+len(encoded) > mergeBytes {
				if err := flush(); err != nil {
					return err
				}
			}
			if len(encoded) > 0 {
				merged, size = append(merged, mem.SliceBuffer(encoded)), size+len(encoded)
			}
			if len(pieces) == 0 {
				if err := flush(); err != nil {
					return err
				}
			}
		case <-done:
			return nil
		}
	}
}

// ReceiveToPlugin returns the next message. Its batches are returned separately, still encoded, for
// [SplitBatch].
func ReceiveToPlugin(stream Stream) (m *ToPlugin, batches [][]byte, err error) {
	m = new(ToPlugin)
	batches, err = receive(stream, m, 2)
	return m, batches, err
}

// ReceiveToBroker returns the next message. Its answers are returned separately, still encoded, for
// [SplitAnswers].
func ReceiveToBroker(stream Stream) (m *ToBroker, answers [][]byte, err error) {
	m = new(ToBroker)
	answers, err = receive(stream, m, 3)
	return m, answers, err
}

func receive(stream Stream, m proto.Message, field int) (apart [][]byte, err error) {
	var encoded []byte
	if err := stream.RecvMsg(&encoded); err != nil {
		return nil, err
	}
	r := reader{rest: encoded}
	for ; r.next(); encoded = r.rest {
		if r.field == bytesOf+field {
			apart = append(apart, r.b)
		} else {
			r.err = proto.UnmarshalOptions{Merge: true}.Unmarshal(encoded[:len(encoded)-len(r.rest)], m)
		}
	}
	return apart, r.err
}
