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

// wire is the byte stream of one connection.
type wire struct {
	conn   net.Conn
	node   int
	link   *link
	unsent []byte
	// The harness's mutex guards unread and eof.
	unread []byte
	eof    bool

	// ending is set once the broker is expected to close the connection. Packets are then no longer passed to the model.
	ending    bool
	takenOver bool // a DISCONNECT with "Session taken over" is still expected
	onEnd     func()
}

func (w *wire) expectEnd(takenOver bool, then func()) {
	w.ending, w.takenOver, w.onEnd = true, takenOver, then
}

// collect reads the available bytes without waiting, and reports whether there were any.
func (w *wire) collect(buf []byte) (got bool) {
	_ = w.conn.SetReadDeadline(time.Now())
	for !w.eof {
		n, err := w.conn.Read(buf)
		w.unread, w.eof = append(w.unread, buf[:n]...), errors.Is(err, io.EOF)
		got = got || n > 0
		if err != nil {
			break
		}
	}
	return got
}

// flush writes the unsent bytes until the timeout, and reports whether all are written.
func (w *wire) flush(timeout time.Duration) bool {
	if len(w.unsent) > 0 {
		_ = w.conn.SetWriteDeadline(time.Now().Add(timeout))
		n, _ := w.conn.Write(w.unsent)
		w.unsent = w.unsent[n:]
	}
	return len(w.unsent) == 0
}

// dispatch passes the complete packets that have been collected to the model.
func (w *wire) dispatch(m *model) {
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
		w.unread = w.unread[h.Size:]
		if !w.ending {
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
