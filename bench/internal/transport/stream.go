package transport

import (
	"context"
	"net"
	"runtime"
	"sync"
	"time"
)

// streamLoop is a Loop for any net.Conn. Each connection has a goroutine that reads, and a second
// goroutine while it has something to write.
type streamLoop struct {
	target  *Target
	mu      *sync.Mutex
	conns   []*streamConn
	wakeup  chan struct{}
	timer   *time.Timer
	spare   Buffers
	running sync.WaitGroup
}

func newStreamLoop(t *Target, mu *sync.Mutex, slots int) *streamLoop {
	return &streamLoop{target: t, mu: mu, conns: make([]*streamConn, slots), wakeup: make(chan struct{}, 1), timer: time.NewTimer(0)}
}

func (l *streamLoop) Dial(slot, source int, h Handler) (Conn, error) {
	ctx, cancel := context.WithCancel(context.Background())
	c := &streamConn{loop: l, handler: h, cancel: cancel}
	l.conns[slot] = c
	l.running.Go(func() {
		err := c.serve(ctx, source)
		c.notify(func() {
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
	case <-l.wakeup:
	case <-l.timer.C:
	}
	return left - time.Until(deadline)
}

func (*streamLoop) PollBeforeDeadlines(time.Duration) {}

func (*streamLoop) Polled() time.Duration { return 0 }

func (l *streamLoop) Wake() {
	select {
	case l.wakeup <- struct{}{}:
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
	pending []byte // output that the writing goroutine has not taken yet
	backlog int    // bytes of pending that were added while the connection was blocked
}

// notify runs f under the mutex, unless the connection has been closed, and then wakes the loop.
func (c *streamConn) notify(f func()) {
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
	c.notify(func() {
		c.stream = stream
		c.handler.OnOpen()
	})
	return c.read(stream)
}

// read starts with a small buffer, which is enough for most connections in a run with many clients.
func (c *streamConn) read(stream net.Conn) error {
	const smallest, largest = 256, 64 << 10
	for buf := make([]byte, smallest); ; {
		n, err := stream.Read(buf)
		if n > 0 {
			c.notify(func() {
				c.handler.OnData(buf[:n])
				if c.backlog > maxBacklog {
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
	c.pending = append(c.pending, data...)
	if c.writing {
		c.backlog += len(data)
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
		c.pending, c.backlog = nil, 0
		l.mu.Unlock()
		_, err := c.stream.Write(data)
		l.mu.Lock()
		l.spare.Put(data)
		if err != nil {
			return // the reader reports the error, after any remaining input
		}
	}
	c.writing = false
	if c.handler != nil {
		c.handler.OnDrain()
		l.Wake()
	}
}

func (c *streamConn) Blocked() bool { return c.writing }

func (c *streamConn) Close() {
	c.handler = nil
	c.cancel()
}
