package netpoll

import (
	"net"
	"testing"
	"time"

	"github.com/weirmq/weir/netio"
)

// shortWriter makes its writes partial although the socket has room, as happens when the kernel lacks memory.
type shortWriter struct {
	*conn
	left int
	done chan struct{}
}

func (*shortWriter) OnData([]byte) {}
func (*shortWriter) OnEOF(error)   {}
func (*shortWriter) OnClose()      {}

func (r *shortWriter) OnWake() {
	if r.blocked || !r.readUnwatched || r.left == 0 {
		return
	}
	r.left--
	if r.left == 0 {
		close(r.done)
	}
	r.blocked = true
}

func TestRoomIsAnnouncedAgainToAConnectionThatOnlyWrites(t *testing.T) {
	d, err := New(1)
	if err != nil {
		t.Fatal(err)
	}
	defer d.Close()
	r := &shortWriter{left: 3, done: make(chan struct{})}
	ln, err := d.Listen("tcp", "127.0.0.1:0", func(c netio.Conn) netio.Handler {
		r.conn, _ = c.(*conn)
		c.Pause()
		return r
	})
	if err != nil {
		t.Fatal(err)
	}
	c, err := net.Dial("tcp", ln.Addr().String())
	if err != nil {
		t.Fatal(err)
	}
	defer c.Close()
	if _, err := c.Write([]byte("input during the pause")); err != nil {
		t.Fatal(err)
	}
	select {
	case <-r.done:
	case <-time.After(30 * time.Second):
		t.Error("the connection waits for room that it has")
	}
}
