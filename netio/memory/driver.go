// Package memory is a driver without sockets. Its connections are bounded pipes inside the process.
// It is for tests, for in-process clients, and for more connections than the limit on open files allows.
package memory

import (
	"fmt"
	"net"
	"sync"
	"syscall"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/runqueue"
)

// Driver is a [netio.Driver] whose listeners are reached through [Driver.Dial].
type Driver struct {
	loops []*loop

	mu        sync.Mutex
	listeners map[string]*listener // nil once closed
	dialed    int
}

// New starts a driver with the given number of event loops.
func New(loops int) *Driver {
	d := &Driver{listeners: map[string]*listener{}}
	for i := range max(loops, 1) {
		d.loops = append(d.loops, startLoop(i))
	}
	return d
}

// Loops returns the number of event loops.
func (d *Driver) Loops() int { return len(d.loops) }

// Listen accepts connections under a name. Any address will do, and the network is ignored.
func (d *Driver) Listen(_, address string, accept func(netio.Conn) netio.Handler) (netio.Listener, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case d.listeners == nil:
		return nil, net.ErrClosed
	case d.listeners[address] != nil:
		return nil, fmt.Errorf("listen memory %s: %w", address, syscall.EADDRINUSE)
	}
	ln := &listener{driver: d, addr: addr(address), accept: accept}
	d.listeners[address] = ln
	return ln, nil
}

// Dial connects to a listener, and returns the client's end.
func (d *Driver) Dial(address string) (net.Conn, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	ln := d.listeners[address]
	if ln == nil {
		return nil, fmt.Errorf("dial memory %s: %w", address, syscall.ECONNREFUSED)
	}
	d.dialed++
	c := &conn{listener: ln, loop: d.loops[d.dialed%len(d.loops)]}
	c.Wake()
	return client{c}, nil
}

// Close closes every listener and connection, and waits for the loops to end.
func (d *Driver) Close() error {
	d.mu.Lock()
	open := d.listeners != nil
	d.listeners = nil
	d.mu.Unlock()
	if open {
		for _, l := range d.loops {
			l.stop()
		}
	}
	return nil
}

type addr string

func (addr) Network() string  { return "memory" }
func (a addr) String() string { return string(a) }

type listener struct {
	driver *Driver
	addr   addr
	accept func(netio.Conn) netio.Handler
}

func (ln *listener) Addr() net.Addr { return ln.addr }

func (ln *listener) Close() error {
	ln.driver.mu.Lock()
	defer ln.driver.mu.Unlock()
	if ln.driver.listeners[string(ln.addr)] == ln {
		delete(ln.driver.listeners, string(ln.addr))
	}
	return nil
}

// loop is one goroutine, which owns conns.
type loop struct {
	index      int
	queue      runqueue.Queue
	quit, done chan struct{}
	conns      []*conn
}

func startLoop(index int) *loop {
	l := &loop{index: index, quit: make(chan struct{}), done: make(chan struct{})}
	wakeup := make(chan struct{}, 1)
	l.queue.Signal = func() {
		select {
		case wakeup <- struct{}{}:
		default:
		}
	}
	go l.run(wakeup)
	return l
}

func (l *loop) run(wakeup <-chan struct{}) {
	defer close(l.done)
	for {
		select {
		case <-wakeup:
			l.queue.Drain()
		case <-l.quit:
			l.queue.Stop()
			for len(l.conns) > 0 {
				l.conns[len(l.conns)-1].release()
			}
			return
		}
	}
}

func (l *loop) add(c *conn) {
	c.slot = int32(len(l.conns))
	l.conns = append(l.conns, c)
}

func (l *loop) remove(c *conn) {
	last := len(l.conns) - 1
	l.conns[c.slot], l.conns[last].slot = l.conns[last], c.slot
	l.conns[last], l.conns = nil, l.conns[:last]
}

func (l *loop) stop() {
	close(l.quit)
	<-l.done
}
