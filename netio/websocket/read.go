package websocket

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"unicode/utf8"

	"github.com/gobwas/ws"
)

// maxHead is the most bytes that parseHead can need: a header and the payload of a control frame.
const maxHead = ws.MaxHeaderSize + ws.MaxControlFramePayloadSize

// decode unmasks the payloads of the frames in p, joins them in place, and returns the result. err
// is set if a close frame or a protocol error ended the input.
func (c *conn) decode(p []byte) (payload []byte, err error) {
	for len(p) > 0 && err == nil {
		if c.unread == 0 {
			p, err = c.readHead(p)
			continue
		}
		n := int(min(c.unread, int64(len(p))))
		ws.Cipher(p[:n], c.mask, 0)
		if payload == nil {
			payload = p[:n]
		} else {
			payload = append(payload, p[:n]...) // in place, over input that has already been decoded
		}
		m := c.mask
		c.mask = [4]byte{m[n%4], m[(n+1)%4], m[(n+2)%4], m[(n+3)%4]}
		p, c.unread = p[n:], c.unread-int64(n)
	}
	return payload, err
}

// readHead handles the header of a data frame, or a whole control frame, and returns the rest of p.
func (c *conn) readHead(p []byte) ([]byte, error) {
	head, before := p, c.partial.Len()
	if before > 0 {
		c.partial.Append(p[:min(len(p), maxHead-before)])
		head = c.partial.Bytes()
	}
	h, size, err := c.parseHead(head)
	switch {
	case err != nil:
		return nil, err
	case size > len(head):
		if before == 0 {
			c.partial.Append(p)
		}
		return nil, nil
	case h.OpCode.IsControl():
		body := head[size-int(h.Length) : size]
		ws.Cipher(body, h.Mask, 0)
		err = c.control(h.OpCode, body)
	default:
		c.unread, c.mask, c.fragmented = h.Length, h.Mask, !h.Fin
	}
	c.partial.Reset()
	return p[size-before:], err
}

// parseHead parses a frame header (RFC 6455, section 5.2). For a control frame, size includes the
// payload. If size exceeds len(p), more bytes are needed.
func (c *conn) parseHead(p []byte) (h ws.Header, size int, err error) {
	if len(p) < 2 {
		return h, 2, nil
	}
	h = ws.Header{Fin: p[0]&0x80 != 0, Rsv: p[0] >> 4 & 7, OpCode: ws.OpCode(p[0] & 15), Masked: p[1]&0x80 != 0, Length: int64(p[1] & 127)}
	state := ws.StateServerSide
	if c.fragmented {
		state = state.Set(ws.StateFragmented)
	}
	if err := ws.CheckHeader(h, state); err != nil {
		return h, 0, c.protocolError(ws.StatusProtocolError, fmt.Errorf("a bad frame came: %w", err))
	}
	if h.OpCode == ws.OpText {
		return h, 0, c.protocolError(ws.StatusUnsupportedData, errors.New("a text frame came: the client must send binary frames"))
	}
	size = 6
	switch h.Length {
	case 126:
		size += 2
		if size <= len(p) {
			h.Length = int64(binary.BigEndian.Uint16(p[2:]))
		}
	case 127:
		size += 8
		if size <= len(p) {
			h.Length = int64(binary.BigEndian.Uint64(p[2:]))
		}
	}
	if h.Length < 0 {
		return h, 0, c.protocolError(ws.StatusProtocolError, errors.New("a bad frame came: its length has the top bit set"))
	}
	if size <= len(p) {
		h.Mask = [4]byte(p[size-4:])
	}
	if h.OpCode.IsControl() {
		size += int(h.Length)
	}
	return h, size, nil
}

func (c *conn) control(op ws.OpCode, body []byte) error {
	switch {
	case op == ws.OpPong:
		return nil
	case op == ws.OpPing:
		c.queuePong(body)
		return nil
	case len(body) == 0:
		c.status = 0
		return io.EOF
	case len(body) == 1 || !sendable(binary.BigEndian.Uint16(body)):
		return c.protocolError(ws.StatusProtocolError, errors.New("a close frame came with a bad status code"))
	case !utf8.Valid(body[2:]):
		return c.protocolError(ws.StatusInvalidFramePayloadData, errors.New("a close frame came with a reason that is not UTF-8"))
	}
	c.status = ws.StatusCode(binary.BigEndian.Uint16(body))
	return io.EOF
}

// sendable reports whether a close frame may carry a status code (RFC 6455, section 7.4, and those
// registered since).
func sendable(code uint16) bool {
	return 1000 <= code && code <= 1003 || 1007 <= code && code <= 1014 || 3000 <= code && code <= 4999
}

func (c *conn) protocolError(status ws.StatusCode, err error) error {
	c.status = status
	return layerError(err)
}
