package tls

import (
	"crypto/tls"
	"sync/atomic"

	"github.com/weirmq/weir/netio/internal/layer"
)

type phase uint8

const (
	queued  phase = iota // waiting in Handshakes for its turn to start; the input is paused
	granted              // may start; the loop is reading what arrived during the wait
	running              // the goroutine has control; the input is paused
	waiting              // the goroutine waits for the peer's next record
)

// maxReadsBeforeStart limits the reads that look for the end of the input before a handshake starts.
// A client that gives up may send an alert before it closes, so one read is not enough.
const maxReadsBeforeStart = 4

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
	hello     layer.Buffer // the records that the session read before its first reply, to explain a failure
	helloRead bool         // the session has replied, so hello is no longer kept
	read      int          // how many bytes of in have been given to the session
	alert     tls.AlertError
	computing bool // the goroutine holds one of limits.processors
	done      bool
	err       error
}

// advance handles input that has arrived during the handshake.
func (c *conn) advance() {
	h, input := c.handshake, c.partial.Bytes()
	if h == nil {
		if what, sure := layer.Identify(input); what != layer.TLS {
			if sure {
				c.refuse(wrongProtocol(what, input))
			}
			return
		}
	}
	if len(input) > maxUnproductive && (h == nil || !h.replied) { // or a queued connection could hold any amount of input
		c.refuse(layerError(errLongMessage))
		return
	}
	switch {
	case recordSize(input) > len(input):
	case h == nil:
		c.SetBusy(true)
		c.handshake = &handshake{queueEntry: queueEntry{conn: c.Below}, limits: c.options.Handshakes}
		c.handshake.limits.join(&c.handshake.queueEntry)
	case h.phase == waiting:
		c.passInput(h)
		h.stopWaiting()
		h.resume <- struct{}{}
	}
}

// passInput moves the input to the handshake, whose goroutine is about to get control.
func (c *conn) passInput(h *handshake) {
	c.SetBusy(true)
	h.in, h.phase = c.partial.Take(), running
}

// onHandshakeWake handles a wake-up from the handshake's goroutine or from Handshakes.
func (c *conn) onHandshakeWake() {
	switch h := c.handshake; {
	case h.phase == queued && h.mayStart.Load():
		c.startUnlessEnded(h)
	case h.yielded.Swap(false):
		c.handleYield(h)
	}
	if h := c.handshake; h != nil && h.phase == waiting {
		if why := h.eviction.Load(); why != nil {
			c.refuse(layerError(*why))
		}
	}
}

// startUnlessEnded starts the handshake, unless the client has hung up. The later steps make no such
// check, because a client's last flight may be followed by messages and then by the end of its output.
func (c *conn) startUnlessEnded(h *handshake) {
	h.phase = granted
	c.SetBusy(false)
	for range maxReadsBeforeStart {
		if c.handshake != h || !c.Below.ReadNow() {
			break
		}
	}
	if c.handshake == h {
		c.passInput(h)
		h.start(c.options.Config)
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
		c.refuse(h.err)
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
		if !h.compute(true) {
			return
		}
		h.limits.started(&h.queueEntry)
		if err := h.session.Handshake(); err != nil && h.computing {
			h.err = h.explainFailure(err, config)
		}
		h.done = true
		h.yield()
	}()
}

// compute waits until the handshake may use a processor. It reports false if the handshake was dropped.
func (h *handshake) compute(firstStep bool) bool {
	h.computing = h.limits.processors.acquire(turnKey{h.source, firstStep}, h.dropped)
	return h.computing
}

// yield passes control to the loop.
func (h *handshake) yield() {
	if h.computing {
		h.computing = false
		h.limits.processors.release()
		if h.out.Len() > 0 {
			h.helloRead = true
			h.hello.Reset()
		}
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
		if !h.compute(false) {
			return nil
		}
	}
	h.read = recordSize(h.in.Bytes())
	record := h.in.Bytes()[:h.read]
	if !h.helloRead {
		h.hello.Append(record)
	}
	if record[0] == alertRecord && len(record) == headerSize+2 {
		h.alert = tls.AlertError(record[headerSize+1])
	}
	return record
}
