package wire

import (
	"runtime"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/emptypb"
)

// mergeBytes bounds a gRPC message that is made of several pieces.
const mergeBytes = 1 << 20

// Pump sends pieces until done is closed or a send fails. Each is an encoded [ToPlugin] or
// [ToBroker], which encoding returns, or nil if it is no longer wanted. Those that are waiting go as
// one message, since protobuf reads a concatenation of messages as their merger.
func Pump[T any](stream interface{ SendMsg(any) error }, pieces <-chan T, encoding func(T) []byte, done <-chan struct{}) error {
	var (
		merged []byte
		err    error
	)
	send := func(encoded []byte) {
		if len(encoded) > 0 && err == nil {
			err = stream.SendMsg(verbatim(encoded))
		}
	}
	for err == nil {
		var piece T
		select {
		case piece = <-pieces:
		case <-done:
			return nil
		}
		runtime.Gosched() // so that goroutines that are ready can add theirs
		for merged = merged[:0]; ; piece = <-pieces {
			encoded := encoding(piece)
			if len(merged)+len(encoded) > mergeBytes {
				send(merged)
				merged = merged[:0]
			}
			if len(encoded) > mergeBytes {
				send(encoded)
			} else {
				merged = append(merged, encoded...)
			}
			if len(pieces) == 0 || err != nil {
				break
			}
		}
		send(merged)
	}
	return err
}

// verbatim returns a message whose encoding is given.
func verbatim(encoded []byte) proto.Message {
	m := new(emptypb.Empty)
	m.ProtoReflect().SetUnknown(encoded)
	return m
}
