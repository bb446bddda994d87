// Package layer holds what the layers share: the part of the netio.Conn contract that does not
// depend on the protocol, and pooled buffers.
package layer

import (
	"crypto/x509"
	"net"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/netio"
)

// Protocol is one connection of a layer: a handler to the connection below, and a connection to
// the handler above. It embeds a [Base], and adds at least OnData, Write and Farewell.
type Protocol interface {
	netio.Conn
	netio.Handler
	// Farewell adds the protocol's last bytes to Unsent. It reports false if the handler is
	// giving up in the middle of its output.
	Farewell() bool
}

// Base is the state that every layer has. The connection's loop owns it.
type Base struct {
	Below netio.Conn
	// Unsent is the layer's bytes that go before any others.
	Unsent Buffer
	// Ahead tells that output has gone before bytes that the protocol obliges the peer to send.
	Ahead bool

	self    Protocol
	handler netio.Handler
	held    Buffer // input that was decoded during a pause: at most one read
	end     error  // what follows the input

	linger  *time.Timer
	expired atomic.Bool // set by linger

	opened   bool // the handshake has succeeded
	owesWake bool // a Write came before that
	paused   bool // by the handler
	busy     bool // paused by the protocol
	told     bool // the handler has had its OnEOF
	called   bool // it has had input since ReadNow began
	shut     bool // it has ended its output
	silent   bool // nothing more is added to Unsent
	closed   bool // the handler has closed

	belowPaused, belowEnded, belowShut, belowClosed bool
}

// Accept makes the handler, and returns what the layer's accept function must.
func (b *Base) Accept(self Protocol, below netio.Conn, accept func(netio.Conn) netio.Handler) netio.Handler {
	b.self, b.Below = self, below
	if b.handler = accept(self); b.handler == nil {
		return nil
	}
	return self
}

// Open ends the handshake, and lets the handler's output through.
func (b *Base) Open() {
	b.opened = true
	if b.shut {
		b.farewell()
	}
	b.settleHandshake()
}

func (b *Base) settleHandshake() {
	b.Flush()
	b.pace()
	if b.owesWake {
		b.Below.Wake()
	}
}

// Opened reports whether the handshake has succeeded.
func (b *Base) Opened() bool { return b.opened }

// Loop implements netio.Conn.
func (b *Base) Loop() int { return b.Below.Loop() }

// RemoteAddr implements netio.Conn.
func (b *Base) RemoteAddr() net.Addr { return b.Below.RemoteAddr() }

// Wake implements netio.Conn.
func (b *Base) Wake() { b.Below.Wake() }

// PeerCertificate passes netio.PeerCertificate on.
func (b *Base) PeerCertificate() *x509.Certificate { return netio.PeerCertificate(b.Below) }

// OnWake implements netio.Handler.
func (b *Base) OnWake() {
	b.Flush()
	if b.closed {
		b.tryClose()
		return
	}
	if b.release(); !b.closed {
		b.handler.OnWake()
	}
}

// OnClose implements netio.Handler.
func (b *Base) OnClose() {
	b.closed, b.silent, b.belowClosed = true, true, true
	if b.linger != nil {
		b.linger.Stop()
	}
	b.held.Reset()
	b.Unsent.Reset()
	b.handler.OnClose()
}
