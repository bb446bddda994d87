package tls

import (
	"crypto/tls"
	"sync/atomic"

	"github.com/weirmq/weir/netio/internal/layer"
)

type phase uint8

const (
	queued   phase = iota // for a place among the Handshakes; the input is paused
	admitted              // the goroutine has yet to start
	running               // it is the goroutine's turn; the input is paused
	waiting               // the goroutine waits for the peer's next record
)

// handshake is the work of one goroutine, which takes turns with the connection's loop.
type handshake struct {
	ticket
	limits *Handshakes

	// The loop's own.
	phase   phase
	replied bool // the peer has been sent something

	resume  chan struct{} // passes the turn to the goroutine
	yielded atomic.Bool   // passes it back
	dropped chan struct{} // closed when the loop has lost interest

	// These belong to whoever has the turn.
	session   *tls.Conn
	pipe      *pipe
	in, out   layer.Buffer
	read      int // how much of in the session has been given
	alert     tls.AlertError
	computing bool // it holds a token of limits.computing
	done      bool
	err       error
}

// advance acts on input that has come during the handshake.
func (c *conn) advance() {
	h, input := c.handshake, c.partial.Bytes()
	if h == nil {
		if what, sure := layer.Identify(input); what != layer.TLS {
			if sure {
				c.refuse(wrongProtocol(what))
			}
			return
		}
	}
	if len(input) > maxBarren && (h == nil || !h.replied) { // or else it could queue with all that
		c.refuse(layerError(errLongMessage))
		return
	}
	if recordSize(input) > len(input) {
		return
	}
	c.SetBusy(true)
	if h == nil {
		h = &handshake{ticket: ticket{conn: c.Below}, limits: c.options.Handshakes}
		if c.handshake = h; !h.limits.join(&h.ticket) {
			return
		}
	}
	h.in = c.partial.Take()
	if h.phase == waiting {
		h.stopWaiting()
		h.resume <- struct{}{}
	} else {
		h.start(c.options.Config)
	}
	h.phase = running
}

// attend acts on what the goroutine, or the Handshakes, woke the connection for.
func (c *conn) attend() {
	switch h := c.handshake; {
	case h.phase == queued && h.granted.Load():
		h.phase = admitted
		c.SetBusy(false)
		if !c.Below.ReadNow() { // spares the work for a peer that has given up meanwhile
			c.advance()
		}
	case h.yielded.Swap(false):
		c.takeTurn(h)
	}
	if h := c.handshake; h != nil && h.phase == waiting && h.evicted.Load() {
		c.refuse(layerError(errStalled))
	}
}

// refuse ends a connection whose handshake has not succeeded.
func (c *conn) refuse(err error) {
	c.partial.Reset()
	c.dropHandshake()
	c.End(err)
}

func (c *conn) takeTurn(h *handshake) {
	h.phase, h.replied = waiting, h.replied || h.out.Len() > 0
	c.Unsent.Append(h.out.Bytes())
	h.out.Reset()
	c.partial = h.in.Take()
	if !h.done {
		h.startWaiting()
		c.Flush()
		c.SetBusy(false)
		return
	}
	if h.err != nil {
		c.refuse(explainHandshake(h.err, h.alert))
		return
	}
	c.dropHandshake()
	c.session, c.pipe = h.session, h.pipe
	*c.pipe = pipe{below: c.Below, out: &c.Unsent}
	early := c.partial.Take()
	c.Open()
	c.decrypt(early.Bytes())
	early.Reset()
}

// dropHandshake gives up the connection's place, and ends its goroutine, if it has either.
func (c *conn) dropHandshake() {
	if h := c.handshake; h != nil {
		c.handshake = nil
		h.limits.leave(&h.ticket)
		if h.dropped != nil {
			close(h.dropped)
		}
		c.SetBusy(false)
	}
}

func (h *handshake) start(config *tls.Config) {
	h.resume, h.dropped = make(chan struct{}, 1), make(chan struct{})
	h.pipe = &pipe{below: h.conn, handshake: h, out: &h.out}
	h.session = tls.Server(h.pipe, config)
	go func() {
		select {
		case h.limits.starting <- struct{}{}:
		case <-h.dropped:
			return
		}
		computing := h.compute()
		if <-h.limits.starting; computing {
			splitHello(&h.in)
			h.err = h.session.Handshake()
			h.done = true
			h.yield()
		}
	}()
}

// compute waits for a share of the processors. It reports false if the handshake was dropped.
func (h *handshake) compute() bool {
	select {
	case h.limits.computing <- struct{}{}:
		h.computing = true
	case <-h.dropped:
	}
	return h.computing
}

// yield passes the turn to the loop.
func (h *handshake) yield() {
	if h.computing {
		h.computing = false
		<-h.limits.computing
		h.discardRead()
		h.yielded.Store(true)
		h.conn.Wake()
	}
}

func (h *handshake) discardRead() {
	h.in.Drop(h.read)
	h.read = 0
}

// nextRecord runs on the goroutine. It returns nil if the handshake was dropped.
func (h *handshake) nextRecord() []byte {
	if !h.computing {
		return nil
	}
	if h.discardRead(); recordSize(h.in.Bytes()) > h.in.Len() {
		h.yield()
		select {
		case <-h.resume:
		case <-h.dropped:
			return nil
		}
		if !h.compute() {
			return nil
		}
	}
	h.read = recordSize(h.in.Bytes())
	record := h.in.Bytes()[:h.read]
	if record[0] == alertRecord && len(record) == headerSize+2 {
		h.alert = tls.AlertError(record[headerSize+1])
	}
	return record
}
