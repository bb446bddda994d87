package broker

import (
	"fmt"
	"time"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/inputbudget"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// slowClientWatch is the state of a connection that has much input or output in memory. While memory is
// short, such a connection waits its turn, and must then keep moving.
type slowClientWatch struct {
	reservation                    *inputbudget.Reservation
	pausedForRoom, reservationUsed bool
	copiedBytes                    int // charged for the copies of a packet that is being handled
	// The connection is looked at again at checkAt. Since the last look, it has moved these bytes.
	checkAt           store.Time
	received, written int
	stalledChecks     int // the looks in a row at which it had read too little
}

const (
	progressInterval = 3 * time.Second
	// minProgress, in stallTime, is 32 kbit/s.
	minProgress = 12 << 10
	// maxStalledChecks allows for a socket that tells of room only when a third of its buffer is free.
	maxStalledChecks = 5
	// watchedOutput is the output from which a connection is watched.
	watchedOutput = 16 << 10
)

func (c *conn) watch() *slowClientWatch {
	if c.extra == nil {
		return nil
	}
	return c.extra.watch
}

func (c *conn) ensureWatch() *slowClientWatch {
	a := c.ensureExtra()
	if a.watch == nil {
		a.watch = &slowClientWatch{received: minProgress, checkAt: c.w.now.wall + store.Time(progressInterval.Milliseconds())}
		c.setTimer()
	}
	return a.watch
}

// awaitsReservation reports whether the intake has paused the connection.
func (c *conn) awaitsReservation() bool {
	h := c.watch()
	return h != nil && h.pausedForRoom
}

// chargeCopies charges for what a parked connection has copied: size bytes, and its review.
func (c *conn) chargeCopies(size int) {
	if c.wait != nil {
		size += c.wait.weight
	}
	if size > inputbudget.Uncharged {
		c.ensureWatch().copiedBytes += size
		c.w.b.input.Charge(size)
	}
}

// resetWatch is for the end of a pause, during which the client could not have made progress.
func (c *conn) resetWatch() {
	if h := c.watch(); h != nil {
		c.w.b.input.Charge(-h.copiedBytes)
		h.copiedBytes, h.received = 0, minProgress
	}
}

// updateReservation gets, uses or gives back the connection's ticket, after its input has changed or it has been woken.
func (c *conn) updateReservation() {
	if c.phase > open || c.in.Charged() == 0 && c.watch() == nil {
		return
	}
	h, in := c.ensureWatch(), &c.w.b.input
	if t := h.reservation; t != nil {
		if t.Waiting() || !c.useReservation(h) {
			return
		}
		in.Release(t)
		h.reservation, h.reservationUsed = nil, false
	}
	if c.paused || c.in.Charged() == 0 || !in.UnderPressure() {
		return
	}
	if next, _ := mqtt.ParseHeader(c.in.Bytes()); next.Size > c.in.Charged() {
		h.reservation = in.Reserve(next.Size, c.nc)
		if !h.reservation.Waiting() {
			c.updateReservation()
			return
		}
		h.pausedForRoom = true
		c.nc.Pause()
		c.report(incident.InputPaused, fmt.Sprintf("the input budget is in use, so a %v of %d bytes waits its turn", next.Type, next.Size))
	}
}

// useReservation acts on a ticket that does not wait, and reports whether it is finished with.
func (c *conn) useReservation(h *slowClientWatch) bool {
	if h.pausedForRoom {
		h.pausedForRoom = false
		if c.expectsPackets() {
			c.lastInput = c.w.now.uptime
		}
		c.resetWatch()
		c.nc.Resume()
	}
	return !h.reservation.Granted() || h.reservationUsed && !c.paused
}

// bufferInput adds to the saved input. With a ticket the buffer doubles although memory is short, up to the packet's size.
func (c *conn) bufferInput(p []byte) {
	in, need := &c.w.b.input, len(c.in.Bytes())+len(p)
	if h := c.watch(); h != nil && h.reservation != nil && !h.reservationUsed && need > cap(c.in.Bytes()) {
		c.in.Grow(in, max(need, min(2*need, h.reservation.Size())))
	}
	c.in.Append(in, p)
}

// releaseInput gives back all the input of a connection that has ended.
func (c *conn) releaseInput() {
	c.resetWatch()
	if h := c.watch(); h != nil && h.reservation != nil {
		c.w.b.input.Release(h.reservation)
	}
	c.in.Discard(&c.w.b.input)
	if c.extra != nil {
		c.extra.watch = nil
	}
}

// checkProgress ends a connection that sits on memory which others need.
func (c *conn) checkProgress(h *slowClientWatch) {
	b := c.w.b
	c.mu.Lock()
	behind, hogs := c.link.Charged() > watchedOutput, c.link.OverShare(b.env.Budget)
	reading := h.written >= minProgress || c.link.Held(b.store.Durable()) ||
		c.link.Len() == 0 && (c.awaitsReservation() || c.paused && !c.repliesUnread) // its acknowledgements may be what we are not reading
	c.mu.Unlock()
	short := c.in.Charged() > 0 && b.input.UnderPressure()
	h.stalledChecks++
	if reading {
		h.stalledChecks = 0
	}
	switch {
	case short && c.paused && c.repliesUnread && !reading:
		c.fail(incident.InputStalled, mqtt.QuotaExceeded, "the input budget is in use, and the client does not read its replies")
	case short && !c.paused && !c.awaitsReservation() && h.received < minProgress:
		c.fail(incident.InputStalled, mqtt.QuotaExceeded, fmt.Sprintf("the input budget is in use, and less than %d KiB of a packet came in %v", minProgress>>10, progressInterval))
	case hogs && h.stalledChecks >= maxStalledChecks:
		c.fail(incident.OutputOverflow, mqtt.QuotaExceeded, fmt.Sprintf("the output budget is nearly used up, and the client has more than its share and has taken next to nothing for %v", maxStalledChecks*progressInterval))
		c.startTimeout(lingerTime)
	case behind || c.in.Charged() > 0 || h.reservation != nil || h.copiedBytes > 0:
		h.checkAt, h.received, h.written = c.w.now.wall+store.Time(progressInterval.Milliseconds()), 0, 0
	default:
		c.extra.watch = nil
	}
}
