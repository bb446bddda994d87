package broker

import (
	"fmt"
	"time"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/inputbudget"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// slowClientWatch tracks a connection that holds much input or output in memory. While the input budget is under
// pressure, such a connection needs a reservation to go on reading a large packet. While either budget is short, the
// connection is ended if it stops making progress; see checkProgress.
type slowClientWatch struct {
	reservation *inputbudget.Reservation
	// pausedForRoom is set while reading is paused because the reservation waits. reservationUsed is set once the
	// packet for which the reservation was made has been handled.
	pausedForRoom, reservationUsed bool
	copiedBytes                    int // charged to the input budget by chargeCopies
	// checkAt is the time of the next checkProgress. received and written count the bytes since the last check.
	checkAt           store.Time
	received, written int
	stalledChecks     int // the consecutive checks at which the client had read too little of its output
}

const (
	// progressInterval is the time between two checks of a watched connection.
	progressInterval = 3 * time.Second
	// minProgress is how many bytes must be transferred in each progressInterval. That makes 32 kbit/s.
	minProgress = 12 << 10
	// maxStalledChecks is how many checks in a row a client may fail by reading too little. It is more than one because
	// a socket becomes writable only when a third of its buffer is free, so a slow reader's progress shows in bursts.
	maxStalledChecks = 5
	// watchedOutput is how many bytes of output a connection may hold before it is watched.
	watchedOutput = 16 << 10
)

// watch returns the connection's slowClientWatch, or nil if the connection is not being watched.
func (c *conn) watch() *slowClientWatch {
	if c.extra == nil {
		return nil
	}
	return c.extra.watch
}

// ensureWatch starts watching the connection, unless it is being watched already.
func (c *conn) ensureWatch() *slowClientWatch {
	extra := c.ensureExtra()
	if extra.watch == nil {
		extra.watch = &slowClientWatch{received: minProgress, checkAt: c.w.now.wall + store.Time(progressInterval.Milliseconds())}
		c.setTimer()
	}
	return extra.watch
}

// awaitsReservation reports whether reading is paused until the input budget has room for the current packet.
func (c *conn) awaitsReservation() bool {
	watch := c.watch()
	return watch != nil && watch.pausedForRoom
}

// chargeCopies charges the input budget for the copies that a paused connection holds: size bytes for its packet, and
// the hook calls that it waits for. resetWatch gives the charge back.
func (c *conn) chargeCopies(size int) {
	if c.wait != nil {
		size += c.wait.weight
	}
	if size > inputbudget.Uncharged {
		c.ensureWatch().copiedBytes += size
		c.w.b.input.Charge(size)
	}
}

// resetWatch is called when a pause ends. It gives back the charge for copies. It also credits the client with enough
// progress for the current check, since the client could not send during the pause.
func (c *conn) resetWatch() {
	if watch := c.watch(); watch != nil {
		c.w.b.input.Charge(-watch.copiedBytes)
		watch.copiedBytes, watch.received = 0, minProgress
	}
}

// updateReservation requests, uses or releases the connection's reservation in the input budget. It is called whenever
// the buffered input has changed or the connection has been woken.
func (c *conn) updateReservation() {
	if c.phase > open || c.in.Charged() == 0 && c.watch() == nil {
		return
	}
	watch, budget := c.ensureWatch(), &c.w.b.input
	if reservation := watch.reservation; reservation != nil {
		if reservation.Waiting() || !c.useReservation(watch) {
			return
		}
		budget.Release(reservation)
		watch.reservation, watch.reservationUsed = nil, false
	}
	if c.paused || c.in.Charged() == 0 || !budget.UnderPressure() {
		return
	}
	if next, _ := mqtt.ParseHeader(c.in.Bytes()); next.Size > c.in.Charged() {
		watch.reservation = budget.Reserve(next.Size, c.nc)
		if !watch.reservation.Waiting() {
			c.updateReservation()
			return
		}
		watch.pausedForRoom = true
		c.nc.Pause()
		c.report(incident.InputPaused,
			fmt.Sprintf("the input budget is in use, so a %v of %d bytes waits its turn", next.Type, next.Size))
	}
}

// useReservation resumes reading once the reservation no longer waits. It reports whether the reservation can be
// released, because its packet has been handled or because the pressure has ended.
func (c *conn) useReservation(watch *slowClientWatch) bool {
	if watch.pausedForRoom {
		watch.pausedForRoom = false
		if c.expectsPackets() {
			c.lastInput = c.w.now.uptime
		}
		c.resetWatch()
		c.nc.Resume()
	}
	return !watch.reservation.Granted() || watch.reservationUsed && !c.paused
}

// bufferInput appends p to c.in. With a reservation, the buffer grows by doubling, up to the size of the packet, even
// though the budget is under pressure.
func (c *conn) bufferInput(p []byte) {
	budget, need := &c.w.b.input, len(c.in.Bytes())+len(p)
	if watch := c.watch(); watch != nil && watch.reservation != nil && !watch.reservationUsed && need > cap(c.in.Bytes()) {
		c.in.Grow(budget, max(need, min(2*need, watch.reservation.Size())))
	}
	c.in.Append(budget, p)
}

// releaseInput frees the buffered input of a connection that has ended, and releases its share of the input budget.
func (c *conn) releaseInput() {
	c.resetWatch()
	if watch := c.watch(); watch != nil && watch.reservation != nil {
		c.w.b.input.Release(watch.reservation)
	}
	c.in.Discard(&c.w.b.input)
	if c.extra != nil {
		c.extra.watch = nil
	}
}

// checkProgress ends a connection that holds memory without making progress, while other connections need that memory.
// Otherwise it schedules the next check, or ends the watch if the connection no longer holds much.
func (c *conn) checkProgress(watch *slowClientWatch) {
	b := c.w.b
	c.mu.Lock()
	muchOutput, overShare := c.link.Charged() > watchedOutput, c.link.OverShare(b.env.Budget)
	// The client is not at fault if its output waits for a commit. Nor is it if everything is written and the broker has
	// paused the input, because the acknowledgements that would free its memory may be in that input.
	reading := watch.written >= minProgress || c.link.Held(b.store.Durable()) ||
		c.link.Len() == 0 && (c.awaitsReservation() || c.paused && !c.repliesUnread)
	c.mu.Unlock()
	inputShort := c.in.Charged() > 0 && b.input.UnderPressure()
	watch.stalledChecks++
	if reading {
		watch.stalledChecks = 0
	}
	switch {
	case inputShort && c.paused && c.repliesUnread && !reading:
		c.fail(incident.InputStalled, mqtt.QuotaExceeded, "the input budget is in use, and the client does not read its replies")
	case inputShort && !c.paused && !c.awaitsReservation() && watch.received < minProgress:
		c.fail(incident.InputStalled, mqtt.QuotaExceeded, fmt.Sprintf(
			"the input budget is in use, and less than %d KiB of a packet came in %v", minProgress>>10, progressInterval))
	case overShare && watch.stalledChecks >= maxStalledChecks:
		c.fail(incident.OutputOverflow, mqtt.QuotaExceeded, fmt.Sprintf(
			"the output budget is nearly used up, and the client has more than its share and has taken next to nothing for %v",
			maxStalledChecks*progressInterval))
		c.startTimeout(lingerTime)
	case muchOutput || c.in.Charged() > 0 || watch.reservation != nil || watch.copiedBytes > 0:
		watch.checkAt, watch.received, watch.written = c.w.now.wall+store.Time(progressInterval.Milliseconds()), 0, 0
	default:
		c.extra.watch = nil
	}
}
