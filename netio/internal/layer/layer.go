// Package layer holds the code that the PROXY, TLS and WebSocket layers share: the part of the
// netio.Conn contract that does not depend on the protocol, and pooled buffers.
package layer

import (
	"crypto/x509"
	"net"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/netio"
)

// Protocol is one connection of a layer. It is the netio.Handler of the connection below it, and
// the netio.Conn of the handler above it. An implementation embeds a [Base], and adds at least
// OnData, Write and FinishOutput.
type Protocol interface {
	netio.Conn
	netio.Handler
	// FinishOutput appends the protocol's closing bytes to Unsent. It reports false if the
	// connection need not linger, as when the handler closes in the middle of a write.
	FinishOutput() bool
}

// Base is the state that every layer has. Only the connection's event loop may use it.
type Base struct {
	Below netio.Conn
	// Unsent holds bytes that the layer has produced and not yet written. They are written before any others.
	Unsent Buffer
	// InputExpected is set if output has been written while the peer must still send bytes that the
	// protocol requires. Close then lingers, so that those bytes do not cause a reset.
	InputExpected bool

	self    Protocol
	handler netio.Handler
	held    Buffer // input that was decoded during a pause: at most one read
	end     error  // why the input ended, or nil

	linger  *time.Timer
	expired atomic.Bool // the linger time is over; set by the timer

	opened       bool // the handshake has succeeded
	wakePending  bool // a Write was refused during the handshake
	paused       bool // paused by the handler
	busy         bool // paused by the protocol
	eofDelivered bool // the handler's OnEOF has been called
	delivered    bool // the handler has been given input since ReadNow began
	writeClosed  bool // the handler has called CloseWrite
	outputEnded  bool // nothing more is added to Unsent
	closed       bool // the handler has called Close

	belowPaused, belowEnded, belowWriteClosed, belowClosed bool
}

// Accept creates the handler above the layer. Its result is what the layer's own accept function must return.
func (b *Base) Accept(self Protocol, below netio.Conn, accept func(netio.Conn) netio.Handler) netio.Handler {
	b.self, b.Below = self, below
	if b.handler = accept(self); b.handler == nil {
		return nil
	}
	return self
}

// Open records that the handshake has succeeded. From then on, the handler's output is written.
func (b *Base) Open() {
	b.opened = true
	if b.writeClosed {
		b.endOutput()
	}
	b.afterHandshake()
}

func (b *Base) afterHandshake() {
	b.Flush()
	b.updatePause()
	if b.wakePending {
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

// PeerCertificate returns the peer certificate of the connection below, for netio.PeerCertificate.
func (b *Base) PeerCertificate() *x509.Certificate { return netio.PeerCertificate(b.Below) }

// AllowsInsertion supports netio.AllowsInsertion. Of the bytes that a Write has not taken, a layer may
// therefore depend only on the first one and on their number, which can only grow.
func (b *Base) AllowsInsertion() bool { return netio.AllowsInsertion(b.Below) }

// PendingStep says which step of a layer's handshake has not been completed, for the log line about
// a timeout. The lowest such layer answers. The result is "" if all handshakes are over.
func (b *Base) PendingStep() string {
	if below, ok := b.Below.(interface{ PendingStep() string }); ok {
		return below.PendingStep()
	}
	return ""
}

// OnWake implements netio.Handler.
func (b *Base) OnWake() {
	b.Flush()
	if b.closed {
		b.tryClose()
		return
	}
	b.deliverHeld()
	if !b.closed {
		b.handler.OnWake()
	}
}

// OnClose implements netio.Handler.
func (b *Base) OnClose() {
	b.closed, b.outputEnded, b.belowClosed = true, true, true
	if b.linger != nil {
		b.linger.Stop()
	}
	b.held.Reset()
	b.Unsent.Reset()
	b.handler.OnClose()
}
