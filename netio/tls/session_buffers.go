package tls

import (
	"bytes"
	"crypto/tls"
	"reflect"
	"unsafe"

	"github.com/weirmq/weir/netio/internal/layer"
)

// A tls.Conn keeps its input buffers for its whole life, at the largest size that they have reached,
// and has no method to release them. That costs an idle connection at least 1 KB, and 18 KB after one
// large record. This file therefore uses three unexported fields of tls.Conn. It replaces a buffer only
// while the buffer is empty, and touches no key or cipher state.

// inputBuffers points to the input buffers of one tls.Conn.
type inputBuffers struct {
	rawInput *bytes.Buffer // records that have been read, and not yet decrypted
	input    *bytes.Reader // plaintext that has not been returned yet; it points into the memory of rawInput
	hand     *bytes.Buffer // the start of a handshake message
}

var (
	rawInputOffset, hasRawInput = offsetInConn[bytes.Buffer]("rawInput")
	inputOffset, hasInput       = offsetInConn[bytes.Reader]("input")
	handOffset, hasHand         = offsetInConn[bytes.Buffer]("hand")

	// buffersFound is false if this version of Go lacks any of the fields. Each session then keeps
	// its own buffers, which costs only memory.
	buffersFound = hasRawInput && hasInput && hasHand
)

// offsetInConn returns the offset of a field of tls.Conn, and whether there is such a field of type T.
func offsetInConn[T any](name string) (uintptr, bool) {
	field, found := reflect.TypeFor[tls.Conn]().FieldByName(name)
	return field.Offset, found && len(field.Index) == 1 && field.Type == reflect.TypeFor[T]()
}

// drainedBuffers returns the buffers of session, and reports whether they may be replaced: they were
// found, and the session has handled every record that it has read.
func drainedBuffers(session *tls.Conn) (inputBuffers, bool) {
	if !buffersFound {
		return inputBuffers{}, false
	}
	base := unsafe.Pointer(session)
	b := inputBuffers{
		rawInput: (*bytes.Buffer)(unsafe.Add(base, rawInputOffset)),
		input:    (*bytes.Reader)(unsafe.Add(base, inputOffset)),
		hand:     (*bytes.Buffer)(unsafe.Add(base, handOffset)),
	}
	return b, b.rawInput.Len() == 0 && b.input.Len() == 0
}

// lendBuffer gives session pooled memory in which to decrypt size bytes of records, so that the session
// allocates none. The caller must pass the result to releaseBuffers once the session has read the records.
func lendBuffer(session *tls.Conn, size int) (lent layer.Buffer) {
	if b, ok := drainedBuffers(session); ok {
		// crypto/tls asks for room for a header and bytes.MinRead more. It reads larger input in parts.
		room := lent.Room(min(size, maxPlaintext+overhead) + headerSize + bytes.MinRead)
		*b.rawInput = *bytes.NewBuffer(room[:0])
	}
	return lent
}

// releaseBuffers takes the empty buffers away from session, and returns lent to its pool. If the session
// has input left, as it may after an error, it keeps the lent memory, which no other connection then gets.
func releaseBuffers(session *tls.Conn, lent layer.Buffer) {
	b, ok := drainedBuffers(session)
	if !ok {
		return
	}
	*b.rawInput, *b.input = bytes.Buffer{}, bytes.Reader{}
	if b.hand.Len() == 0 {
		*b.hand = bytes.Buffer{}
	}
	lent.Reset()
}
