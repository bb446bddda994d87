package broker

import (
	"fmt"
	"time"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// holding is the state of a connection that has much input or output in memory. While memory is
// short, such a connection waits its turn, and must then keep moving.
type holding struct {
	ticket *ticket
	pinned int // charged for the copies of a packet that is being handled
	// The connection is looked at again at checkAt. Since the last look, it has moved these bytes.
	checkAt           store.Time
	received, written int
	deaf              int // the looks in a row at which it had read too little
}

const (
	stallTime = 3 * time.Second
	// minProgress, in stallTime, is 32 kbit/s.
	minProgress = 12 << 10
	// deafLooks allows for a socket that tells of room only when a third of its buffer is free.
	deafLooks = 5
	// behindBy is the output from which a connection is watched.
	behindBy = 16 << 10
)

func (c *conn) holding() *holding {
	if c.rest == nil {
		return nil
	}
	return c.rest.holding
}

func (c *conn) needHolding() *holding {
	a := c.needAside()
	if a.holding == nil {
		a.holding = &holding{received: minProgress, checkAt: c.w.now.wall + store.Time(stallTime.Milliseconds())}
		c.setTimer()
	}
	return a.holding
}

// awaitsTicket reports whether the intake has paused the connection.
func (c *conn) awaitsTicket() bool {
	h := c.holding()
	return h != nil && h.ticket != nil && h.ticket.paused
}

// pin charges for what a parked connection has copied: size bytes, and its review.
func (c *conn) pin(size int) {
	if c.review != nil {
		size += c.review.weight
	}
	if size > smallInput {
		c.needHolding().pinned += size
		c.w.b.intake.charge(size)
	}
}

// excuse is for the end of a pause, during which the client could not have made progress.
func (c *conn) excuse() {
	if h := c.holding(); h != nil {
		c.w.b.intake.charge(-h.pinned)
		h.pinned, h.received = 0, minProgress
	}
}

// mindInput gets, uses or gives back the connection's ticket, after its input has changed or it has been woken.
func (c *conn) mindInput() {
	if c.phase > open || c.in.charge() == 0 && c.holding() == nil {
		return
	}
	h, in := c.needHolding(), &c.w.b.intake
	if t := h.ticket; t != nil {
		if t.waiting.Load() || !c.useTicket(t) {
			return
		}
		in.giveBack(t)
		h.ticket = nil
	}
	if c.parked || c.in.charge() == 0 || !in.tight.Load() {
		return
	}
	if next, _ := mqtt.ParseHeader(c.in.bytes()); next.Size > c.in.charge() {
		if h.ticket = in.request(next.Size, c.nc); !h.ticket.waiting.Load() {
			c.mindInput()
			return
		}
		h.ticket.paused = true
		c.nc.Pause()
		c.report(inputPaused, fmt.Sprintf("the input budget is in use, so a %v of %d bytes waits its turn", next.Type, next.Size))
	}
}

// useTicket acts on a ticket that does not wait, and reports whether it is finished with.
func (c *conn) useTicket(t *ticket) bool {
	if t.paused {
		if t.paused = false; c.listening() {
			c.heard = c.w.now.uptime
		}
		c.excuse()
		c.nc.Resume()
	}
	return !t.granted || t.spent && !c.parked
}

// save adds to the saved input. With a ticket the buffer doubles although memory is short, up to the packet's size.
func (c *conn) save(p []byte) {
	in, need := &c.w.b.intake, len(c.in.bytes())+len(p)
	if h := c.holding(); h != nil && h.ticket != nil && !h.ticket.spent && need > cap(c.in.bytes()) {
		c.in.move(in, c.in.bytes(), max(need, min(2*need, int(h.ticket.size))))
	}
	c.in.append(in, p)
}

// letGo gives back all the input of a connection that has ended.
func (c *conn) letGo() {
	c.excuse()
	if h := c.holding(); h != nil && h.ticket != nil {
		c.w.b.intake.giveBack(h.ticket)
	}
	if c.in.abandon(&c.w.b.intake); c.rest != nil {
		c.rest.holding = nil
	}
}

// checkProgress ends a connection that sits on memory which others need.
func (c *conn) checkProgress(h *holding) {
	b := c.w.b
	c.mu.Lock()
	behind, hogs := c.link.Charged() > behindBy, c.link.OverShare(b.env.Budget)
	reading := h.written >= minProgress || c.link.Held(b.store.Durable()) ||
		c.link.Len() == 0 && (c.awaitsTicket() || c.parked && !c.clogged) // its acknowledgements may be what we are not reading
	c.mu.Unlock()
	short := c.in.charge() > 0 && b.intake.tight.Load()
	if h.deaf++; reading {
		h.deaf = 0
	}
	switch {
	case short && c.parked && c.clogged && !reading:
		c.fail(inputStalled, mqtt.QuotaExceeded, "the input budget is in use, and the client does not read its replies")
	case short && !c.parked && !c.awaitsTicket() && h.received < minProgress:
		c.fail(inputStalled, mqtt.QuotaExceeded, fmt.Sprintf("the input budget is in use, and less than %d KiB of a packet came in %v", minProgress>>10, stallTime))
	case hogs && h.deaf >= deafLooks:
		c.fail(outputOverflow, mqtt.QuotaExceeded, fmt.Sprintf("the output budget is nearly used up, and the client has more than its share and has taken next to nothing for %v", deafLooks*stallTime))
		c.expect(lingerTime)
	case behind || c.in.charge() > 0 || h.ticket != nil || h.pinned > 0:
		h.checkAt, h.received, h.written = c.w.now.wall+store.Time(stallTime.Milliseconds()), 0, 0
	default:
		c.rest.holding = nil
	}
}
