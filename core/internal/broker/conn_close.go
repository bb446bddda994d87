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

// Every connection ends through end, on its own loop. Others can only ask for that, with evict.

const (
	// flushTime is how long an ended connection may take to accept its last bytes.
	flushTime = 10 * time.Second
	// lingerTime is how long its input is then still read and dropped. Closing over unread
	// input sends a reset, which can destroy the reason code before the client sees it.
	lingerTime = time.Second
	// maxEvictionReads bounds the input that an evicted connection still has handled.
	maxEvictionReads = 16
	// maxEvictionHookWait bounds, in seconds, how long that input may wait for hooks.
	maxEvictionHookWait = 2
)

// willAction is what becomes of the will.
type willAction uint8

const (
	willPublished willAction = iota
	willDiscarded
	willKept // for the next start
)

// evict asks the connection to end. Any goroutine may call it; the first reason counts.
func (c *conn) evict(reason mqtt.Reason) {
	c.eviction.CompareAndSwap(0, uint32(reason))
	c.nc.Wake()
}

// handleEviction acts on an eviction. What the client has sent is handled first: its DISCONNECT may
// be there unread, overtaken by its own next CONNECT on another loop.
func (c *conn) handleEviction(reason mqtt.Reason) {
	if c.w.b.suspended.Load() { // nothing more can be committed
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

// fail ends the connection for an incident, and tells an MQTT 5 client why.
func (c *conn) fail(what incident.Kind, reason mqtt.Reason, why string) {
	c.report(what, why)
	c.closeWithReason(reason, why, why)
}

// closeWithReason ends the connection for a cause that has been reported. why is what the client is told.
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

func (c *conn) sendDisconnect(reason mqtt.Reason, why string) {
	if c.link.Version == mqtt.V5 {
		c.sendIfItFits(c.withReasonString(why, func(props mqtt.Properties) []byte {
			return (&mqtt.Disconnect{Reason: reason, Properties: props}).Append(nil, mqtt.V5)
		}))
	}
}

// sendIfItFits queues a CONNACK or a DISCONNECT, if the client can take it.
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
		} else if len(c.in.Bytes()) > 0 && errors.Is(err, io.EOF) { // a reset cuts anywhere
			c.report(incident.BadPacket, "the connection ended inside a packet")
		}
		c.end(willPublished, describeEOF(err))
	}
}

// describeEOF allocates nothing for the common cause, which each client id keeps.
func describeEOF(err error) string {
	if err == io.EOF { //nolint:errorlint // a wrapped one has more to say
		return "the connection ended: EOF"
	}
	return "the connection ended: " + err.Error()
}

var layerIncidents = map[string]incident.Kind{"TLS": incident.TLSFailed, "WebSocket": incident.WebSocketFailed, "PROXY": incident.ProxyFailed}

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

// end stops the input and releases the session. The output is still written.
func (c *conn) end(will willAction, why string) {
	c.w.endBatch(c.w.now.wall)
	if c.phase == open { // before the release, which lets a successor in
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
	c.phase, c.paused, c.wait, c.throttle = closing, false, nil, nil
	if a := c.extra; a != nil {
		a.credentials, a.aliases, a.retryAt, a.evictBy = nil, nil, store.Never, store.Never
	}
	c.releaseInput()
	c.startTimeout(flushTime)
	c.nc.Resume()
	c.nc.Wake()
}

func (c *conn) releaseSession(will willAction, why string) {
	b, cl, now := c.w.b, c.client, c.w.now
	sh := b.clients.lock(cl.id)
	defer sh.mu.Unlock()
	b.owner.disconnected(c)
	cl.mu.Lock()
	if cl.queue == 0 { // what it holds is in memory, and goes now
		cl.recordSessionEnd(now.wall, "the session was a clean one, and its connection ended")
	}
	unacked := cl.session.Detach()
	flight := cl.session.Inflight()
	cl.conn = nil
	cl.ensureDiagnostics().lastDisconnect = newDisconnectInfo(now.wall, why)
	cl.CheckBacklog()
	cl.mu.Unlock()
	c.countOffline()
	if cl.deleteOnClose {
		cl.expiry = 0
	}
	cl.disconnectFromGroups(unacked)
	cl.trackGroupInflight(flight)

	lsn := max(c.lsn(), cl.goOffline(now))
	switch {
	case cl.will == nil, will == willKept:
	case will == willDiscarded:
		lsn = max(lsn, cl.cancelWill())
	default:
		lsn = max(lsn, cl.scheduleWill(now, min(cl.will.Delay, cl.expiry), c.orderBarrier()))
	}
	c.raiseLSN(sh.trackChange(cl.id, max(lsn, cl.runDueActions(sh, now)), b.store.Durable()))
	if a := cl.extra.Load(); a != nil && a.closeWaiters != nil {
		c.ensureExtra().closeWaiters, a.closeWaiters = a.closeWaiters, nil
	}
}

// finishClose closes the write side once everything has been written and stored.
func (c *conn) finishClose() {
	c.wakeCloseWaiters()
	c.mu.Lock()
	unsent := c.link.Len()
	c.mu.Unlock()
	switch {
	case c.w.b.suspended.Load() && c.client != nil: // the node cannot rejoin before this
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
	if a := c.extra; a != nil {
		for _, next := range a.closeWaiters {
			next.Wake()
		}
		a.closeWaiters = nil
	}
}

func (c *conn) close() {
	c.phase = closed
	c.nc.Close()
}
