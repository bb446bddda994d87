package e2e

import (
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
)

// linkProxy is a TCP proxy between a connector and its other side. A test uses it to break that link.
type linkProxy struct {
	address, target string
	// forwarded counts the bytes of both directions, and accepted counts the connections.
	forwarded, accepted atomic.Int64
	// While stalled is set, the proxy forwards nothing and closes nothing.
	stalled atomic.Bool

	mu          sync.Mutex
	down        bool
	connections map[*proxiedConnection]bool
}

type proxiedConnection struct {
	caller, target net.Conn
	// held is like linkProxy.stalled, for this connection alone.
	held atomic.Bool
}

func (c *proxiedConnection) close() { _, _ = c.caller.Close(), c.target.Close() }

func startProxy(t *testing.T, target string) *linkProxy {
	t.Helper()
	ln, err := net.Listen("tcp", UnusedHost()+":0")
	Must(t, err)
	p := &linkProxy{address: ln.Addr().String(), target: target, connections: map[*proxiedConnection]bool{}}
	var running sync.WaitGroup
	running.Go(func() {
		for caller, err := ln.Accept(); err == nil; caller, err = ln.Accept() {
			p.accepted.Add(1)
			running.Go(func() { p.forward(caller) })
		}
	})
	t.Cleanup(func() {
		_ = ln.Close()
		p.cut()
		p.stalled.Store(false)
		running.Wait()
	})
	return p
}

func (p *linkProxy) forward(caller net.Conn) {
	defer caller.Close()
	target, err := net.Dial("tcp", p.target)
	if err != nil {
		return
	}
	c := &proxiedConnection{caller: caller, target: target}
	p.mu.Lock()
	p.connections[c] = true
	if p.down {
		c.close()
	}
	p.mu.Unlock()
	var directions sync.WaitGroup
	directions.Go(func() { p.copy(c, target, caller) })
	directions.Go(func() { p.copy(c, caller, target) })
	directions.Wait()
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.connections, c)
}

func (p *linkProxy) copy(c *proxiedConnection, to io.Writer, from io.Reader) {
	defer c.close()
	for buffer := make([]byte, 32<<10); ; {
		n, readErr := from.Read(buffer)
		for p.stalled.Load() || c.held.Load() {
			time.Sleep(5 * time.Millisecond)
		}
		if _, err := to.Write(buffer[:n]); err != nil || readErr != nil {
			return
		}
		p.forwarded.Add(int64(n))
	}
}

// cut closes all connections, and also each new one until restore is called.
func (p *linkProxy) cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.down = true
	for c := range p.connections {
		c.close()
	}
}

func (p *linkProxy) restore() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.down = false
}

// cutCallerOnly ends the present connections for the connector, and leaves them open for the other side until the delay has
// passed. The other side then gets the bytes that the proxy has held back, by which time the connector may have reconnected.
func (p *linkProxy) cutCallerOnly(delay time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for c := range p.connections {
		c.held.Store(true)
		time.AfterFunc(20*time.Millisecond, func() { _ = c.caller.Close() })
		time.AfterFunc(20*time.Millisecond+delay, func() { c.held.Store(false) })
	}
}
