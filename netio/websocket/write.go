package websocket

import (
	"encoding/binary"
	"math"

	"github.com/gobwas/ws"

	"github.com/weirmq/weir/netio/internal/layer"
)

const (
	// maxFrame is the largest payload of an outgoing frame. Clients buffer a whole message and
	// limit its size, and maxFrame is below those limits.
	maxFrame = 256 << 10
	// maxPongs limits the total bytes of the waiting pongs.
	maxPongs = 2 << 10
	final    = 0x80
)

// Write neither copies nor keeps the payload. After a partial write the frame remains unfinished,
// and the handler's next bytes complete it.
func (c *conn) Write(bufs [][]byte) (taken int) {
	input := layer.NewCursor(bufs)
	if n, intercepted := c.Intercept(input.Left); intercepted {
		return n
	}
	for input.Left > 0 {
		if c.unwritten == 0 {
			if !c.Flush() {
				break
			}
			c.unwritten = min(input.Left, maxFrame)
			c.Unsent.Extend(len(appendHeader(c.Unsent.Room(ws.MaxHeaderSize)[:0], c.unwritten)))
		}
		size := min(input.Left, c.unwritten)
		n := c.writePayload(&input, size)
		taken, c.unwritten = taken+n, c.unwritten-n
		if n < size {
			break
		}
		c.sendPongs()
	}
	return taken
}

// writePayload writes Unsent and size bytes of input in one call, and returns how many bytes of
// input were written.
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
	if !c.OutputEnded() {
		addControl(&c.pongs, ws.OpPong, body)
	}
}

// sendPongs sends the waiting pongs, unless a frame is unfinished or earlier bytes are still unsent.
func (c *conn) sendPongs() {
	if c.pongs.Len() > 0 && c.unwritten == 0 && !c.OutputEnded() && c.Flush() {
		c.Unsent = c.pongs.Take()
		c.Flush()
	}
}

// FinishOutput adds the close frame. It cannot do so, and reports false, while a data frame is unfinished.
func (c *conn) FinishOutput() bool {
	defer c.pongs.Reset()
	if c.unwritten > 0 {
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
