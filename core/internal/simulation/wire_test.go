package simulation

import (
	"bytes"
	"errors"
	"io"
	"net"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// wire is the bytes of one connection.
type wire struct {
	conn   net.Conn
	node   int
	link   *link
	unsent []byte
	// The rig's mutex guards these two.
	unread []byte
	eof    bool

	// Once the broker is to close it, packets are no longer passed to the model.
	ending    bool
	takenOver bool // a DISCONNECT has yet to say so
	onEnd     func()
}

func (w *wire) expectEnd(takenOver bool, then func()) {
	w.ending, w.takenOver, w.onEnd = true, takenOver, then
}

// collect reads what has come, without waiting, and reports whether that was anything.
func (w *wire) collect(buf []byte) (got bool) {
	_ = w.conn.SetReadDeadline(time.Now())
	for !w.eof {
		n, err := w.conn.Read(buf)
		w.unread, w.eof = append(w.unread, buf[:n]...), errors.Is(err, io.EOF)
		if got = got || n > 0; err != nil {
			break
		}
	}
	return got
}

// flush writes for as long as patience allows, and reports whether all is written.
func (w *wire) flush(patience time.Duration) bool {
	if len(w.unsent) > 0 {
		_ = w.conn.SetWriteDeadline(time.Now().Add(patience))
		n, _ := w.conn.Write(w.unsent)
		w.unsent = w.unsent[n:]
	}
	return len(w.unsent) == 0
}

// handOver gives the model the whole packets that have been collected.
func (w *wire) handOver(m *model) {
	for {
		h, err := mqtt.ParseHeader(w.unread)
		if err == nil && (h.Size == 0 || h.Size > len(w.unread)) {
			break
		}
		var p mqtttest.Packet
		if err == nil {
			p, err = mqtttest.Decode(w.link.version, h, bytes.Clone(w.unread[:h.Size]))
		}
		if err != nil {
			fail(protocol, "%s cannot decode a packet: %v", w.link.name(), err)
		}
		if w.unread = w.unread[h.Size:]; !w.ending {
			m.receive(w.link, p)
		} else if p.Text == "DISCONNECT 0x8E" {
			w.takenOver = false
		}
	}
	switch {
	case !w.eof:
	case !w.ending || w.takenOver:
		fail(protocol, "a connection of %s is closed without a reason", w.link.name())
	case w.onEnd != nil:
		w.onEnd()
	}
}
