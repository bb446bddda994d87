package broker

import (
	"errors"
	"io"
	"time"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/netio"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Every connection ends through the method end, which runs on the connection's event loop. Other goroutines ask for
// that by calling evict.

const (
	// flushTime is how long the client of an ended connection may take to read the remaining output.
	flushTime = 10 * time.Second
	// lingerTime is how long input is still read and discarded after the output has been written. Closing a socket that
	// has unread input sends a TCP reset, which can discard the DISCONNECT or CONNACK before the client has read it.
	lingerTime = time.Second
	// maxEvictionReads is how many more reads are handled for a connection after its eviction.
	maxEvictionReads = 16
	// maxEvictionHookWait is how many seconds an evicted connection may wait for the hooks to answer for that input.
	maxEvictionHookWait = 2
)

// willAction says what happens to the will when a connection ends.
type willAction uint8

const (
	willPublished willAction = iota
	willDiscarded
	willKept // the will stays in the store, to be published after a restart or by another node
)

// evict asks the connection to end. Any goroutine may call it. If it is called more than once, the first reason is
// used.
func (c *conn) evict(reason mqtt.Reason) {
	c.eviction.CompareAndSwap(0, uint32(reason))
	c.nc.Wake()
}

// handleEviction ends an evicted connection, after handling the input that has already arrived. That input may hold a
// DISCONNECT, which the client's next CONNECT has overtaken on another event loop. If the input has to wait,
// handleEviction returns, and runs again at the next wake-up.
func (c *conn) handleEviction(reason mqtt.Reason) {
	if c.w.b.suspended.Load() { // the node has left its cluster, and can commit nothing more
		c.end(willKept, outOfCluster)
		c.sendDisconnect(mqtt.UseAnotherServer, outOfCluster)
		return
	}
	for c.phase == open && c.evictionReads < maxEvictionReads && c.nc.ReadNow() {
		c.evictionReads++
	}
	if c.phase == open && c.wait != nil && c.readExtra().evictBy == store.Never {
		c.ensureExtra().evictBy = c.w.now.wall.Plus(maxEvictionHookWait)
		c.setTimer()
	}
	if c.phase != open || c.paused && !c.repliesUnread && c.evictionReads < maxEvictionReads && c.w.now.wall < c.readExtra().evictBy {
		return
	}
	switch reason {
	case mqtt.SessionTakenOver:
		c.fail(incident.Takeover, reason, "another connection uses the same client id")
	case mqtt.QuotaExceeded:
		c.fail(incident.OutputOverflow, reason, "the output is full, and a clean session has no queue on disk")
	case mqtt.AdministrativeAction:
		c.fail(incident.Kicked, reason, "an operator has disconnected the client")
	case mqtt.PacketTooLarge:
		c.fail(incident.PacketTooLarge, reason, "the reply to a SUBSCRIBE or UNSUBSCRIBE exceeds the client's Maximum Packet Size")
	default:
		c.end(willKept, "the broker is shutting down")
		c.sendDisconnect(reason, "the broker is shutting down")
	}
}

// fail reports an incident and ends the connection. An MQTT 5 client is told the reason.
func (c *conn) fail(what incident.Kind, reason mqtt.Reason, why string) {
	c.acknowledgeEarly()
	c.report(what, why)
	c.closeWithReason(reason, why, why)
}

// closeWithReason is like fail, but the caller has reported the incident. why is the Reason String for the client, and
// cause is recorded for operators.
func (c *conn) closeWithReason(reason mqtt.Reason, why, cause string) {
	was := c.phase
	c.end(willPublished, cause)
	if was == open {
		c.sendDisconnect(reason, why)
	} else if c.link.Version == mqtt.V5 || was == authenticating { // no DISCONNECT before a CONNACK [MQTT-3.14.0-1]
		if !reason.ValidIn(mqtt.CONNACK) {
			reason = mqtt.MalformedPacket
		}
		c.sendFailedConnack(reason, why)
	}
}

// sendDisconnect queues a DISCONNECT for an MQTT 5 client. In earlier versions the server sends none.
func (c *conn) sendDisconnect(reason mqtt.Reason, why string) {
	if c.link.Version == mqtt.V5 {
		c.sendIfItFits(c.withReasonString(why, func(props mqtt.Properties) []byte {
			return (&mqtt.Disconnect{Reason: reason, Properties: props}).Append(nil, mqtt.V5)
		}))
	}
}

// sendIfItFits queues a CONNACK or a DISCONNECT, unless it exceeds the client's Maximum Packet Size.
func (c *conn) sendIfItFits(packet []byte) {
	if len(packet) <= int(c.link.MaxPacket) {
		c.mu.Lock()
		c.reply(0, packet)
		c.mu.Unlock()
	}
}

func (c *conn) onDisconnect(h mqtt.Header, packet []byte) error {
	var p mqtt.Disconnect
	if err := p.Decode(c.link.Version, h, packet); err != nil {
		return err
	}
	if expiry, ok := p.Properties.Get(mqtt.SessionExpiry); ok {
		if c.client.expiry == 0 && expiry.Int != 0 {
			return protocolError("DISCONNECT sets a Session Expiry Interval, but the CONNECT's was 0")
		}
		sh := c.w.b.clients.lock(c.client.id)
		c.client.expiry = expiry.Int
		sh.mu.Unlock()
	}
	if p.Reason == mqtt.Success { // [MQTT-3.14.4-3]
		c.end(willDiscarded, "the client disconnected")
	} else {
		c.end(willPublished, "the client disconnected with "+p.Reason.String())
	}
	return nil
}

// OnEOF implements netio.Handler.
func (c *conn) OnEOF(err error) {
	c.eof, c.w.now = true, c.w.b.now()
	if c.phase == lingering {
		c.close()
	} else if c.phase <= open {
		if failure, ok := errors.AsType[*netio.LayerError](err); ok {
			c.report(layerIncidents[failure.Layer], failure.Err.Error())
		} else if !c.paused && len(c.in.Bytes()) > 0 && errors.Is(err, io.EOF) { // a reset may cut any packet short
			c.report(incident.BadPacket, "the connection ended inside a packet")
		}
		if c.paused { // resume ends the connection, after the buffered packets
			c.cancelUnneededCalls()
		} else {
			c.end(willPublished, describeEOF(err))
		}
	}
}

// describeEOF returns the cause to record for the end of the input. The diagnostics of each client id keep that string,
// so the common case returns a constant and allocates nothing.
func describeEOF(err error) string {
	if err == io.EOF { //nolint:errorlint // a wrapped EOF has details to record
		return "the connection ended: EOF"
	}
	return "the connection ended: " + err.Error()
}

// layerIncidents maps the Layer of a netio.LayerError to its incident.
var layerIncidents = map[string]incident.Kind{
	"TLS": incident.TLSFailed, "WebSocket": incident.WebSocketFailed, "PROXY": incident.ProxyFailed,
}

// OnClose implements netio.Handler.
func (c *conn) OnClose() {
	b := c.w.b
	if c.phase <= open {
		will := willPublished
		if b.stopping.Load() {
			will = willKept
		}
		c.w.now = b.now()
		c.end(will, "the connection was closed")
	}
	c.phase = closed
	c.wakeCloseWaiters()
	b.wheel.Stop(c)
	b.owner.closed(c)
	c.mu.Lock()
	c.link.Close(b.env.Budget)
	c.mu.Unlock()
	b.counters.sockets.Add(-1)
	c.listener.sockets.Add(-1)
	if c.client != nil && b.counters.withSession.Add(-1) == 0 {
		select {
		case b.allClosed <- struct{}{}:
		default:
		}
	}
}

// end stops handling input, releases the session, and moves to the phase closing, in which the remaining output is
// written. why is recorded as the cause.
func (c *conn) end(will willAction, why string) {
	c.w.endBatch(c.w.now.wall)
	// The event is queued before the session is released, so that it precedes the events of the client's next
	// connection.
	if c.phase == open {
		c.emitEvent(hook.EventDisconnected, hook.Event{Cause: why})
	}
	if c.w.b.tracing() {
		c.traceEnd(why)
	}
	if c.client != nil {
		c.releaseSession(will, why)
		c.debug("disconnected", "cause", why)
	} else if c.connect != nil && c.connect.id != "" {
		c.w.b.recordRefusal(c.connect.id, newDisconnectInfo(c.w.now.wall, why))
	}
	c.phase, c.paused, c.throttle = closing, false, nil
	c.cancelWait()
	if extra := c.extra; extra != nil {
		extra.credentials, extra.aliases, extra.retryAt, extra.evictBy = nil, nil, store.Never, store.Never
	}
	c.leaveTurnQueue()
	c.releaseInput()
	c.startTimeout(flushTime)
	c.nc.Resume()
	c.nc.Wake()
}

// releaseSession detaches the connection from its client, starts the session's expiry, and deals with the will. It
// takes the shard's lock and the client's mutex.
func (c *conn) releaseSession(will willAction, why string) {
	b, cl, now := c.w.b, c.client, c.w.now
	sh := b.clients.lock(cl.id)
	defer sh.mu.Unlock()
	b.owner.disconnected(c)
	cl.mu.Lock()
	if cl.queue == 0 { // a clean session's messages are only in memory, and Detach frees them
		cl.recordSessionEnd(now.wall, "the session was a clean one, and its connection ended")
	}
	unacked := cl.session.Detach()
	inflight := cl.session.Inflight()
	cl.conn = nil
	cl.setSubscribing(false)
	cl.receive.cancelCalls()
	cl.ensureDiagnostics().lastDisconnect = newDisconnectInfo(now.wall, why)
	cl.CheckBacklog()
	cl.mu.Unlock()
	c.countOffline()
	if cl.deleteOnClose {
		cl.expiry = 0
	}
	cl.disconnectFromGroups(unacked)
	cl.trackGroupInflight(inflight)

	lsn := max(c.lsn(), cl.goOffline(now))
	switch {
	case cl.will == nil, will == willKept:
	case will == willDiscarded:
		lsn = max(lsn, cl.cancelWill())
	default:
		lsn = max(lsn, cl.scheduleWill(now, min(cl.will.Delay, cl.expiry), c.orderBarrier()))
	}
	c.raiseLSN(sh.trackChange(cl.id, max(lsn, cl.runDueActions(sh, now)), b.store.Durable()))
	if extra := cl.extra.Load(); extra != nil && extra.closeWaiters != nil {
		c.ensureExtra().closeWaiters, extra.closeWaiters = extra.closeWaiters, nil
	}
}

// finishClose closes the write side of the socket once all output is written and the connection's changes are
// committed. It runs at every wake-up in the phase closing.
func (c *conn) finishClose() {
	c.wakeCloseWaiters()
	c.mu.Lock()
	unsent := c.link.Len()
	c.mu.Unlock()
	switch {
	case c.w.b.suspended.Load() && c.client != nil: // the node cannot rejoin its cluster until this socket is closed
		c.close()
	case unsent > 0 || !c.checkDurable(c.lsn()):
	case c.eof:
		c.close()
	default:
		c.nc.CloseWrite()
		c.phase = lingering
		c.startTimeout(lingerTime)
	}
}

func (c *conn) wakeCloseWaiters() {
	if extra := c.extra; extra != nil {
		for _, waiter := range extra.closeWaiters {
			waiter.Wake()
		}
		extra.closeWaiters = nil
	}
}

func (c *conn) close() {
	c.phase = closed
	c.nc.Close()
}
