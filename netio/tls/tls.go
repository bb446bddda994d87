// Package tls is the layer for the server's side of TLS, based on crypto/tls. A connection has a
// goroutine only during its handshake. After that, its event loop passes records to crypto/tls.
package tls

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"io"

	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/netio/internal/layer"
)

// Options configures the layer.
type Options struct {
	// Config is required. To change certificates while listening, set its GetConfigForClient. Its
	// callbacks run while the handshake counts as computing (see [Handshakes]), so they should not
	// block for long. If the client and the server have nothing in common, GetConfigForClient and
	// GetCertificate may be called a second time, to explain the failure.
	Config *tls.Config
	// Handshakes may be shared by several layers. If it is nil, the layer gets its own, with the default limit.
	Handshakes *Handshakes
}

// Layer returns the TLS layer. When the peer ends its output, the handler gets io.EOF whether or
// not the peer sent a close_notify alert. [netio.PeerCertificate] returns a certificate only if it
// was verified against Config.ClientCAs.
func Layer(o Options) netio.Layer {
	if o.Handshakes == nil {
		o.Handshakes = NewHandshakes(0)
	}
	return func(accept func(netio.Conn) netio.Handler) func(netio.Conn) netio.Handler {
		return func(below netio.Conn) netio.Handler {
			c := &conn{options: &o}
			return c.Accept(c, below, accept)
		}
	}
}

const (
	// maxWrite is the most plaintext that is encrypted at once, and so the most that stays in the
	// layer when the socket is full.
	maxWrite = 64 << 10
	// maxUnsent limits Unsent. It exceeds maxWrite to leave room for the replies to key updates.
	maxUnsent = maxWrite + 6<<10
	// overhead is room for the headers and tags of one write's records, if they are of full size.
	overhead = 256
)

type conn struct {
	layer.Base
	options   *Options
	handshake *handshake // set from the first whole record until the handshake is over
	session   *tls.Conn  // set once the handshake has succeeded
	pipe      *pipe      // the session's transport
	partial   layer.Buffer
	// withheld is set while Write has encrypted one more byte than it has reported as taken. That
	// makes the handler call Write again until Unsent is empty, instead of closing while bytes are
	// still unsent.
	withheld bool
}

func (c *conn) OnData(p []byte) {
	switch {
	case c.InputEnded():
	case c.Opened():
		c.decrypt(p)
	default:
		c.partial.Append(p)
		c.advance()
	}
}

// decrypt decrypts the complete records of one read, and delivers their plaintext together. It
// keeps an incomplete record in pooled memory, because crypto/tls would allocate the record's
// declared size before the bytes have arrived.
func (c *conn) decrypt(p []byte) {
	var plain layer.Buffer
	var err error
	plain.Room(c.partial.Len() + len(p))
	for c.partial.Len() > 0 && len(p) > 0 {
		n := min(recordSize(c.partial.Bytes())-c.partial.Len(), len(p))
		c.partial.Append(p[:n])
		p = p[n:]
		if wholeRecords(c.partial.Bytes()) > 0 {
			err = c.read(c.partial.Bytes(), &plain)
			c.partial.Reset()
		}
	}
	whole := wholeRecords(p)
	if err == nil {
		err = c.read(p[:whole], &plain)
		c.partial.Append(p[whole:])
	}
	if !c.Flush() && c.Unsent.Len() > maxUnsent && err == nil {
		err = errors.New("the client asks for key updates and does not read the replies")
	}
	c.Deliver(plain.Bytes())
	plain.Reset()
	switch {
	case errors.Is(err, io.EOF):
		c.End(io.EOF)
	case err != nil:
		c.End(explain(err))
	}
}

// read decrypts whole records into plain, which has room for them.
func (c *conn) read(records []byte, plain *layer.Buffer) (err error) {
	lent := lendBuffer(c.session, len(records))
	// crypto/tls allocates whenever it asks for input, so call Read only while there are records.
	for c.pipe.records = records; err == nil && (len(c.pipe.records) > 0 || c.pipe.given > 0); c.pipe.given-- {
		var n int
		if n, err = c.session.Read(plain.Room(1)); n > 0 {
			plain.Extend(n)
			c.pipe.unproductive = 0
		}
	}
	c.pipe.records, c.pipe.given = nil, 0
	releaseBuffers(c.session, lent)
	if errors.Is(err, errNoInput) {
		return nil
	}
	return err
}

func (c *conn) Write(bufs [][]byte) int {
	input := layer.NewCursor(bufs)
	size := input.Left
	if n, intercepted := c.Intercept(size); intercepted {
		return n
	}
	if size == 0 || !c.Flush() {
		return 0
	}
	if c.withheld {
		c.withheld = false
		input.Next(1)
	}
	for input.Left > 0 {
		if c.encrypt(&input) != nil {
			return size // the session has failed, which OnEOF reports
		}
		if !c.Flush() {
			c.withheld = true
			return size - input.Left - 1
		}
	}
	return size
}

// encrypt moves up to maxWrite bytes of input to Unsent, in as few records as will hold them.
func (c *conn) encrypt(input *layer.Cursor) error {
	size := min(input.Left, maxWrite)
	plain := input.Next(size)
	if len(plain) < size {
		var joined layer.Buffer
		defer joined.Reset()
		joined.Room(size)
		for joined.Append(plain); joined.Len() < size; {
			joined.Append(input.Next(size - joined.Len()))
		}
		plain = joined.Bytes()
	}
	c.Unsent.Room(size + overhead)
	_, err := c.session.Write(plain)
	return err
}

// FinishOutput adds the close_notify alert.
func (c *conn) FinishOutput() bool {
	_ = c.session.CloseWrite() // a write to the pipe cannot fail
	c.pipe.out = nil
	return !c.withheld
}

func (c *conn) PeerCertificate() *x509.Certificate {
	if c.session != nil {
		if chains := c.session.ConnectionState().VerifiedChains; len(chains) > 0 {
			return chains[0][0]
		}
	}
	return nil
}

func (c *conn) OnWake() {
	if c.handshake != nil {
		c.onHandshakeWake()
	}
	c.Base.OnWake()
}

func (c *conn) OnEOF(err error) {
	if h := c.handshake; h != nil {
		err = h.explainEOF(err)
		c.dropHandshake()
	}
	c.Base.OnEOF(err)
}

func (c *conn) Close() {
	c.dropHandshake()
	c.Base.Close()
}

func (c *conn) OnClose() {
	c.dropHandshake()
	c.Base.OnClose()
}
