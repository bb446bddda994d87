package websocket

import (
	"encoding/binary"
	"math"

	"github.com/gobwas/ws"

	"github.com/weirmq/weir/netio/internal/layer"
)

const (
	// maxFrame stays below the limits that clients set on a message, which they buffer whole.
	maxFrame = 256 << 10
	// maxPongs bounds the bytes of the pongs that wait.
	maxPongs = 2 << 10
	final    = 0x80
)

// Write copies and keeps no payload. After a short write the frame stays open, and the handler's
// next bytes fill it.
func (c *conn) Write(bufs [][]byte) (taken int) {
	input := layer.NewCursor(bufs)
	if n, intercepted := c.Intercept(input.Left); intercepted {
		return n
	}
	for input.Left > 0 {
		if c.owed == 0 {
			if !c.Flush() {
				break
			}
			c.owed = min(input.Left, maxFrame)
			c.Unsent.Extend(len(appendHeader(c.Unsent.Room(ws.MaxHeaderSize)[:0], c.owed)))
		}
		size := min(input.Left, c.owed)
		n := c.writePayload(&input, size)
		if taken, c.owed = taken+n, c.owed-n; n < size {
			break
		}
		c.sendPongs()
	}
	return taken
}

// writePayload writes Unsent and size bytes of input together, and returns how many of those went.
func (c *conn) writePayload(input *layer.Cursor, size int) int {
	v, own := layer.NewVector(), c.Unsent.Len()
	if own > 0 {
		v.Bufs = append(v.Bufs, c.Unsent.Bytes())
	}
	for size > 0 {
		piece := input.Next(size)
		v.Bufs, size = append(v.Bufs, piece), size-len(piece)
	}
	n := c.Below.Write(v.Bufs)
	v.Release()
	c.Unsent.Drop(min(n, own))
	return max(n-own, 0)
}

func appendHeader(dst []byte, size int) []byte {
	dst = append(dst, final|byte(ws.OpBinary))
	switch {
	case size < 126:
		return append(dst, byte(size))
	case size <= math.MaxUint16:
		return binary.BigEndian.AppendUint16(append(dst, 126), uint16(size))
	}
	return binary.BigEndian.AppendUint64(append(dst, 127), uint64(size))
}

func addControl(b *layer.Buffer, op ws.OpCode, body []byte) {
	b.Append([]byte{final | byte(op), byte(len(body))})
	b.Append(body)
}

func (c *conn) queuePong(body []byte) {
	if c.pongs.Len() > maxPongs {
		c.sendPongs()
		c.pongs.Reset() // only the latest ping needs an answer (RFC 6455, section 5.5.3)
	}
	if !c.Silent() {
		addControl(&c.pongs, ws.OpPong, body)
	}
}

// sendPongs sends those that wait, unless a frame is open or earlier bytes are stuck.
func (c *conn) sendPongs() {
	if c.pongs.Len() > 0 && c.owed == 0 && !c.Silent() && c.Flush() {
		c.Unsent = c.pongs.Take()
		c.Flush()
	}
}

// Farewell adds the close frame, which cannot go inside another.
func (c *conn) Farewell() bool {
	defer c.pongs.Reset()
	if c.owed > 0 {
		return false
	}
	var body []byte
	if c.status != 0 {
		body = []byte{byte(c.status >> 8), byte(c.status)}
	}
	c.Unsent.Append(c.pongs.Bytes())
	addControl(&c.Unsent, ws.OpClose, body)
	return true
}
