package transport

import (
	"context"
	"net"
	"runtime"
	"sync"
	"time"
)

// streamLoop works over any net.Conn. A connection has a goroutine that reads, and another while
// it has something to write.
type streamLoop struct {
	target  *Target
	mu      *sync.Mutex
	conns   []*streamConn
	bell    chan struct{}
	timer   *time.Timer
	spare   Buffers
	running sync.WaitGroup
}

func newStreamLoop(t *Target, mu *sync.Mutex, slots int) *streamLoop {
	return &streamLoop{target: t, mu: mu, conns: make([]*streamConn, slots), bell: make(chan struct{}, 1), timer: time.NewTimer(0)}
}

func (l *streamLoop) Dial(slot, source int, h Handler) (Conn, error) {
	ctx, cancel := context.WithCancel(context.Background())
	c := &streamConn{loop: l, handler: h, cancel: cancel}
	l.conns[slot] = c
	l.running.Go(func() {
		err := c.serve(ctx, source)
		c.tell(func() {
			c.Close()
			h.OnClose(explain(err))
		})
	})
	return c, nil
}

func (l *streamLoop) Wait(deadline time.Time) time.Duration {
	l.mu.Unlock()
	defer l.mu.Lock()
	left := time.Until(deadline)
	if left <= 0 {
		runtime.Gosched()
		return 0
	}
	l.timer.Reset(left)
	select {
	case <-l.bell:
	case <-l.timer.C:
	}
	return left - time.Until(deadline)
}

func (l *streamLoop) Wake() {
	select {
	case l.bell <- struct{}{}:
	default:
	}
}

func (l *streamLoop) Close() {
	for _, c := range l.conns {
		if c != nil {
			c.Close()
		}
	}
	l.mu.Unlock()
	defer l.mu.Lock()
	l.running.Wait()
}

type streamConn struct {
	loop    *streamLoop
	handler Handler // nil once closed
	cancel  context.CancelFunc
	stream  net.Conn
	writing bool
	pending []byte // what the writer has not taken yet
	behind  int    // how much of it came while the connection was blocked
}

// tell runs f under the mutex unless the connection has been closed, and gives the owner a turn.
func (c *streamConn) tell(f func()) {
	c.loop.mu.Lock()
	if c.handler != nil {
		f()
	}
	c.loop.mu.Unlock()
	c.loop.Wake()
}

func (c *streamConn) serve(ctx context.Context, source int) error {
	t := c.loop.target.For(source)
	network, address := t.Address.Socket()
	if t.remote.IsValid() {
		address = t.remote.String()
	}
	socket, err := t.dialer(source).DialContext(ctx, network, address)
	if err != nil {
		return err
	}
	if tcp, ok := socket.(*net.TCPConn); ok {
		_ = tcp.SetLinger(0)
	}
	defer socket.Close()
	defer context.AfterFunc(ctx, func() { _ = socket.Close() })()
	stream, err := t.Address.Handshake(socket, t.TLS)
	if err != nil {
		return err
	}
	c.tell(func() {
		c.stream = stream
		c.handler.OnOpen()
	})
	return c.read(stream)
}

// read starts with a small buffer, which is all that most of a large crowd need.
func (c *streamConn) read(stream net.Conn) error {
	const smallest, largest = 256, 64 << 10
	for buf := make([]byte, smallest); ; {
		n, err := stream.Read(buf)
		if n > 0 {
			c.tell(func() {
				if c.handler.OnData(buf[:n]); c.behind > maxBehind {
					err = errNotReading
				}
			})
		}
		if err != nil {
			return err
		}
		if n == len(buf) && n < largest {
			buf = make([]byte, 4*n)
		}
	}
}

func (c *streamConn) Write(data []byte) {
	if c.pending == nil {
		c.pending = c.loop.spare.Get()
	}
	if c.pending = append(c.pending, data...); c.writing {
		c.behind += len(data)
		return
	}
	c.writing = true
	c.loop.running.Go(c.flush)
}

func (c *streamConn) flush() {
	l := c.loop
	l.mu.Lock()
	defer l.mu.Unlock()
	for c.pending != nil {
		data := c.pending
		c.pending, c.behind = nil, 0
		l.mu.Unlock()
		_, err := c.stream.Write(data)
		l.mu.Lock()
		if l.spare.Put(data); err != nil {
			return // the reader reports it, after the broker's last words
		}
	}
	if c.writing = false; c.handler != nil {
		c.handler.OnDrain()
		l.Wake()
	}
}

func (c *streamConn) Blocked() bool { return c.writing }

func (c *streamConn) Close() {
	c.handler = nil
	c.cancel()
}
