package mqtttest

import (
	"bufio"
	"bytes"
	"io"
	"net"
	"net/url"

	"github.com/gobwas/ws"
)

// WebSocket is the client's end of a WebSocket, as a stream. A Read that times out can be repeated.
type WebSocket struct {
	// Conn is the connection below. Write to it to send raw frames, such as the results of Frame.
	net.Conn
	// Subprotocol is the subprotocol that the server chose.
	Subprotocol string
	// Controls holds the control frames that Read has seen. Read returns io.EOF for a close frame.
	Controls []ws.Frame

	in     *bufio.Reader
	unread int64
	ended  bool
}

// Upgrade opens a WebSocket at /mqtt over a connection.
func Upgrade(conn net.Conn, subprotocols ...string) (*WebSocket, error) {
	in, chosen, err := ws.Dialer{Protocols: subprotocols}.Upgrade(conn, &url.URL{Scheme: "ws", Host: "localhost", Path: "/mqtt"})
	if in == nil {
		in = bufio.NewReader(conn)
	}
	return &WebSocket{Conn: conn, Subprotocol: chosen.Protocol, in: in}, err
}

// Frame returns a client's frame.
func Frame(op ws.OpCode, final bool, payload []byte) Raw {
	return ws.MustCompileFrame(ws.MaskFrame(ws.NewFrame(op, final, payload)))
}

// CloseFrame returns a client's close frame.
func CloseFrame(code ws.StatusCode) Raw {
	return Frame(ws.OpClose, true, ws.NewCloseFrameBody(code, ""))
}

// Write sends one binary frame.
func (w *WebSocket) Write(p []byte) (int, error) {
	if _, err := w.Conn.Write(Frame(ws.OpBinary, true, p)); err != nil {
		return 0, err
	}
	return len(p), nil
}

// CloseWrite sends a close frame.
func (w *WebSocket) CloseWrite() error {
	_, err := w.Conn.Write(CloseFrame(ws.StatusNormalClosure))
	return err
}

func (w *WebSocket) Read(p []byte) (int, error) {
	for w.unread == 0 {
		if w.ended {
			return 0, io.EOF
		}
		if err := w.nextFrame(); err != nil {
			return 0, err
		}
	}
	n, err := w.in.Read(p[:min(int64(len(p)), w.unread)])
	w.unread -= int64(n)
	return n, err
}

// nextFrame consumes a frame's header and, for a control frame, its payload. On an error it
// consumes nothing.
func (w *WebSocket) nextFrame() error {
	for size := 2; ; size++ {
		head, err := w.in.Peek(size)
		if err != nil {
			return err
		}
		r := bytes.NewReader(head)
		h, err := ws.ReadHeader(r)
		if err != nil || h.OpCode.IsControl() && int64(r.Len()) < h.Length {
			continue
		}
		if err := ws.CheckHeader(h, ws.StateClientSide); err != nil {
			return err
		}
		switch h.OpCode {
		case ws.OpBinary:
			w.unread = h.Length
		case ws.OpText:
			return ws.ProtocolError("the server sent a text frame")
		default:
			w.Controls = append(w.Controls, ws.Frame{Header: h, Payload: bytes.Clone(head[size-r.Len():])})
			w.ended = h.OpCode == ws.OpClose
		}
		_, err = w.in.Discard(size)
		return err
	}
}

// CloseCode returns the status code of the close frame, or 0 if Read has not seen a close frame.
func (w *WebSocket) CloseCode() ws.StatusCode {
	if !w.ended {
		return 0
	}
	code, _ := ws.ParseCloseFrameData(w.Controls[len(w.Controls)-1].Payload)
	return code
}
