package transport

import (
	"errors"
	"iter"
	"net"
	"sync"
)

// tlsLoop adds TLS to the connections of an epollLoop. A message is then sent and received as
// promptly as without TLS, because it does not pass between goroutines.
type tlsLoop struct {
	Loop
	target *Target
	conns  []*tlsConn
	// These buffers serve one connection at a time.
	plaintext  [256 << 10]byte
	ciphertext []byte
}

func newTLSLoop(t *Target, mu *sync.Mutex, slots int) (Loop, error) {
	plain, err := newPlainLoop(t, mu, slots)
	if err != nil {
		return nil, err
	}
	return &tlsLoop{Loop: plain, target: t, conns: make([]*tlsConn, slots)}, nil
}

func (l *tlsLoop) Dial(slot, source int, h Handler) (Conn, error) {
	c := &tlsConn{loop: l, node: l.target.For(source), handler: h}
	socket, err := l.Loop.Dial(slot, source, c)
	if err != nil {
		return nil, err
	}
	c.socket, l.conns[slot] = socket, c
	return c, nil
}

func (l *tlsLoop) Close() {
	for _, c := range l.conns {
		if c != nil {
			c.Close()
		}
	}
	l.Loop.Close()
}

// tlsConn is the Handler of a socket, and the Conn of the handler above it.
type tlsConn struct {
	loop    *tlsLoop
	node    *Target
	handler Handler // nil once closed
	socket  Conn
	pipe    pipe
	stream  net.Conn // the TLS connection; nil until the handshake has succeeded

	// crypto/tls cannot continue a handshake after a failed read, so the handshake is a coroutine.
	// resume runs it until it needs more input or ends, and stop abandons it.
	resume       func() (struct{}, bool)
	stop         func()
	handshakeErr error
}

func (c *tlsConn) OnOpen() {
	c.pipe.output = &c.loop.ciphertext
	c.resume, c.stop = iter.Pull(func(yield func(struct{}) bool) {
		c.pipe.awaitInput = yield
		c.stream, c.handshakeErr = c.node.Address.Handshake(&c.pipe, c.node.TLS)
		c.pipe.awaitInput = nil
	})
	c.continueHandshake()
}

func (c *tlsConn) continueHandshake() {
	_, waiting := c.resume()
	c.flush()
	switch {
	case waiting:
	case c.handshakeErr != nil:
		c.end(c.handshakeErr)
	default:
		c.resume, c.stop = nil, nil
		c.handler.OnOpen()
	}
}

// abandonHandshake makes the handshake fail with the given cause. It uses a new goroutine, because the
// caller may be locked to its thread, and the runtime lets no such goroutine enter this coroutine.
func (c *tlsConn) abandonHandshake(cause error) {
	c.pipe.closed = cause
	var stopping sync.WaitGroup
	stopping.Go(c.stop)
	stopping.Wait()
	c.resume, c.stop = nil, nil
}

func (c *tlsConn) OnData(data []byte) {
	c.pipe.input = data
	if c.stream == nil {
		c.continueHandshake()
	}
	for c.stream != nil && c.handler != nil {
		n, err := c.decrypt()
		c.flush() // crypto/tls may have answered a key update, or written an alert
		if n > 0 {
			c.handler.OnData(c.loop.plaintext[:n])
		}
		if errors.Is(err, errNoInput) {
			break
		}
		if err != nil && c.handler != nil {
			c.end(explain(err))
		}
	}
	c.pipe.input = nil
}

// decrypt reads as many records as fit in the loop's buffer, so that the handler can answer all of
// them in one write.
func (c *tlsConn) decrypt() (total int, err error) {
	for err == nil && total < len(c.loop.plaintext) {
		var n int
		n, err = c.stream.Read(c.loop.plaintext[total:])
		total += n
	}
	return total, err
}

func (c *tlsConn) OnDrain() {
	if c.stream != nil {
		c.handler.OnDrain()
	}
}

func (c *tlsConn) OnClose(err error) {
	if c.stop != nil { // let the handshake fail, so that the error says that the handshake was the cause
		c.abandonHandshake(err)
		err = c.handshakeErr
	}
	c.end(err)
}

func (c *tlsConn) Write(data []byte) {
	// Writing to the pipe cannot fail. crypto/tls fails only after an alert, and OnData reports that.
	_, _ = c.stream.Write(data)
	c.flush()
}

// flush passes the records that crypto/tls has written to the socket, in one write.
func (c *tlsConn) flush() {
	if l := c.loop; len(l.ciphertext) > 0 {
		c.socket.Write(l.ciphertext)
		l.ciphertext = l.ciphertext[:0]
	}
}

func (c *tlsConn) Blocked() bool { return c.socket.Blocked() }

func (c *tlsConn) end(err error) {
	h := c.handler
	c.Close()
	h.OnClose(err)
}

func (c *tlsConn) Close() {
	if c.handler == nil {
		return
	}
	c.handler = nil
	if c.stop != nil {
		c.abandonHandshake(net.ErrClosed)
	}
	c.loop.ciphertext = c.loop.ciphertext[:0] // an abandoned handshake may have written an alert
	c.socket.Close()
}

// pipe is the net.Conn that crypto/tls reads and writes. The embedded net.Conn is nil: with a server
// name and no deadlines, a TLS client calls only Read and Write.
type pipe struct {
	net.Conn
	input  []byte // the rest of the socket's current read
	output *[]byte
	// awaitInput suspends the handshake, and is nil after it. If it returns false, closed says why.
	awaitInput func(struct{}) bool
	closed     error
}

// errNoInput is a temporary error, after which crypto/tls keeps a partial record and can read again.
var errNoInput net.Error = noInputError{}

type noInputError struct{}

func (noInputError) Error() string   { return "no input yet" }
func (noInputError) Timeout() bool   { return true }
func (noInputError) Temporary() bool { return true }

func (p *pipe) Read(into []byte) (int, error) {
	for len(p.input) == 0 {
		if p.awaitInput == nil {
			return 0, errNoInput
		}
		if !p.awaitInput(struct{}{}) {
			return 0, p.closed
		}
	}
	n := copy(into, p.input)
	p.input = p.input[n:]
	return n, nil
}

func (p *pipe) Write(data []byte) (int, error) {
	*p.output = append(*p.output, data...)
	return len(data), nil
}
