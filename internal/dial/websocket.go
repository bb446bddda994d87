package dial

import (
	"bufio"
	"io"
	"net"
	"net/url"

	"github.com/gobwas/ws"
)

// webSocket presents the payloads of a connection's data frames as one stream.
type webSocket struct {
	net.Conn
	in   *bufio.Reader
	left int64 // unread bytes of the current frame
}

func upgrade(conn net.Conn, u *url.URL) (*webSocket, error) {
	in, _, err := ws.Dialer{Protocols: []string{"mqtt"}}.Upgrade(conn, u)
	if in == nil {
		in = bufio.NewReader(conn)
	}
	return &webSocket{Conn: conn, in: in}, err
}

func (w *webSocket) Read(p []byte) (int, error) {
	for w.left == 0 {
		if err := w.nextFrame(); err != nil {
			return 0, err
		}
	}
	n, err := w.in.Read(p[:min(int64(len(p)), w.left)])
	w.left -= int64(n)
	return n, err
}

func (w *webSocket) nextFrame() error {
	h, err := ws.ReadHeader(w.in)
	switch {
	case err != nil:
		return err
	case h.OpCode.IsData():
		w.left = h.Length
		return nil
	case h.OpCode == ws.OpClose:
		return io.EOF
	case h.Length > ws.MaxControlFramePayloadSize:
		return ws.ErrProtocolControlPayloadOverflow
	}
	payload := make([]byte, h.Length)
	if _, err := io.ReadFull(w.in, payload); err != nil || h.OpCode != ws.OpPing {
		return err
	}
	return w.send(ws.NewPongFrame(payload))
}

func (w *webSocket) Write(p []byte) (int, error) {
	if err := w.send(ws.NewBinaryFrame(p)); err != nil {
		return 0, err
	}
	return len(p), nil
}

// send writes a frame in one call, so that a concurrent pong cannot end up inside another frame.
func (w *webSocket) send(frame ws.Frame) error {
	encoded, err := ws.CompileFrame(ws.MaskFrame(frame))
	if err == nil {
		_, err = w.Conn.Write(encoded)
	}
	return err
}
