package tls

import (
	"crypto/tls"
	"sync/atomic"

	"github.com/weirmq/weir/netio/internal/layer"
)

type phase uint8

const (
	queued  phase = iota // waiting for a slot in Handshakes; the input is paused
	granted              // has a slot; the goroutine has not started yet
	running              // the goroutine has control; the input is paused
	waiting              // the goroutine waits for the peer's next record
)

// handshake is a TLS handshake in progress. It runs on its own goroutine, which passes control back
// and forth with the connection's loop, so that only one of the two works on it at a time.
type handshake struct {
	queueEntry
	limits *Handshakes

	// Only the loop uses these fields.
	phase   phase
	replied bool // the server has sent something to the peer

	resume  chan struct{} // passes control to the goroutine
	yielded atomic.Bool   // passes control back to the loop
	dropped chan struct{} // closed when the loop abandons the handshake

	// These fields belong to the side that has control.
	session   *tls.Conn
	pipe      *pipe
	in, out   layer.Buffer
	read      int // how many bytes of in have been given to the session
	alert     tls.AlertError
	computing bool // the goroutine holds a token of limits.computing
	done      bool
	err       error
}

// advance handles input that has arrived during the handshake.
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
	if len(input) > maxUnproductive && (h == nil || !h.replied) { // or a queued connection could hold any amount of input
		c.refuse(layerError(errLongMessage))
		return
	}
	if recordSize(input) > len(input) {
		return
	}
	c.SetBusy(true)
	if h == nil {
		h = &handshake{queueEntry: queueEntry{conn: c.Below}, limits: c.options.Handshakes}
		c.handshake = h
		if !h.limits.join(&h.queueEntry) {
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

// onHandshakeWake handles a wake-up from the handshake's goroutine or from Handshakes.
func (c *conn) onHandshakeWake() {
	switch h := c.handshake; {
	case h.phase == queued && h.granted.Load():
		h.phase = granted
		c.SetBusy(false)
		if !c.Below.ReadNow() { // read first, in case the peer has given up while it was queued
			c.advance()
		}
	case h.yielded.Swap(false):
		c.handleYield(h)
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

func (c *conn) handleYield(h *handshake) {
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

// dropHandshake releases the connection's slot in Handshakes and ends its goroutine, if it has them.
func (c *conn) dropHandshake() {
	if h := c.handshake; h != nil {
		c.handshake = nil
		h.limits.leave(&h.queueEntry)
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
		<-h.limits.starting
		if computing {
			h.err = h.session.Handshake()
			h.done = true
			h.yield()
		}
	}()
}

// compute waits for a token that allows the handshake to use a processor. It reports false if the
// handshake was dropped.
func (h *handshake) compute() bool {
	select {
	case h.limits.computing <- struct{}{}:
		h.computing = true
	case <-h.dropped:
	}
	return h.computing
}

// yield passes control to the loop.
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

// nextRecord waits for the peer's next record. It runs on the handshake's goroutine, and returns
// nil if the handshake was dropped.
func (h *handshake) nextRecord() []byte {
	if !h.computing {
		return nil
	}
	h.discardRead()
	if recordSize(h.in.Bytes()) > h.in.Len() {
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
