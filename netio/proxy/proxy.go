// Package proxy is the layer for the PROXY protocol, versions 1 and 2. A load balancer uses that
// protocol to pass on the address of the client that it connects for.
package proxy

import (
	"io"
	"net"
	"net/netip"
	"sync/atomic"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/layer"
)

// Options configures the layer.
type Options struct {
	// Trusted reports whether a peer is a trusted proxy. It runs on the event loops. If it is nil,
	// no peer is trusted.
	Trusted func(net.Addr) bool
}

// Layer returns a layer that requires a header from trusted peers, and passes all other connections
// through unchanged. RemoteAddr returns the proxy's address until the header has been read. After
// that it returns the client's address, if the header has one.
func Layer(o Options) netio.Layer {
	return func(accept func(netio.Conn) netio.Handler) func(netio.Conn) netio.Handler {
		return func(below netio.Conn) netio.Handler {
			if o.Trusted == nil || !o.Trusted(below.RemoteAddr()) {
				return accept(below)
			}
			c := new(conn)
			c.Below = below
			c.Open() // output does not wait for the header
			return c.Accept(c, below, accept)
		}
	}
}

type conn struct {
	layer.Base
	client  atomic.Pointer[netip.AddrPort]
	partial layer.Buffer // the start of the header
	skip    int          // the bytes of the parsed header that are still to be skipped
	parsed  bool
	used    bool // input has followed the header
}

func (c *conn) RemoteAddr() net.Addr {
	if client := c.client.Load(); client != nil {
		return net.TCPAddrFromAddrPort(*client)
	}
	return c.Below.RemoteAddr()
}

func (c *conn) OnData(p []byte) {
	if c.InputEnded() {
		return
	}
	if !c.parsed {
		p = c.readHeader(p)
	}
	n := min(c.skip, len(p))
	c.skip -= n
	c.InputExpected = c.InputExpected && c.inHeader()
	if n < len(p) {
		c.used = true
		c.Deliver(p[n:])
	}
}

// inHeader reports whether any of the header has yet to be read.
func (c *conn) inHeader() bool { return !c.parsed || c.skip > 0 }

// PendingStep implements the method that layer.Base describes.
func (c *conn) PendingStep() string {
	if c.inHeader() {
		return "the address is in proxy_from, and has not sent a whole PROXY protocol header"
	}
	return ""
}

// readHeader collects and parses the header. Once that succeeds, it sets skip to the number of
// header bytes from the start of p, and returns p. Otherwise it returns nil.
func (c *conn) readHeader(p []byte) []byte {
	before := c.partial.Len()
	c.partial.Append(p[:min(len(p), maxLine-before)])
	client, size, err := parse(c.partial.Bytes())
	if err == nil && size == 0 {
		return nil
	}
	c.partial.Reset()
	if err != nil {
		c.End(&netio.LayerError{Layer: "PROXY", Err: err})
		return nil
	}
	if client.IsValid() {
		c.client.Store(&client)
	}
	c.parsed, c.skip = true, size-before
	return p
}

func (c *conn) OnEOF(err error) {
	if !c.used {
		err = io.EOF // probably a health check, which often ends with a reset
	}
	c.Base.OnEOF(err)
}

func (c *conn) Write(bufs [][]byte) int {
	if c.OutputEnded() {
		return layer.NewCursor(bufs).Left
	}
	n := c.Below.Write(bufs)
	if n > 0 && c.inHeader() {
		c.InputExpected = true
	}
	return n
}

// FinishOutput adds no bytes. The connection has to linger only if output was written before the
// header was read, because closing with unread input could destroy that output.
func (c *conn) FinishOutput() bool { return c.InputExpected }
