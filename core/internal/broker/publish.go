package broker

import (
	"fmt"

	"github.com/weirmq/weir/core/internal/hookcall"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// onPublish handles a PUBLISH. following is the input behind the packet, from which runPublishHooks may take more
// messages for one batch of calls.
func (c *conn) onPublish(h mqtt.Header, packet, following []byte) error {
	var p mqtt.Publish
	if err := p.Decode(c.link.Version, h, packet); err != nil {
		return err
	}
	m := &c.w.message
	*m = store.Message{} // the fields are set one by one, since a struct literal is built on the stack and then copied
	m.Topic, m.Payload, m.QoS, m.Retain = p.Topic, p.Payload, p.QoS, p.Retain
	if len(p.Properties) > 0 {
		if err := c.applyProperties(m, p.Properties); err != nil {
			return err
		}
	}
	if p.QoS == 0 || c.checkPacketID(&p, m) {
		c.processPublish(&p, m, following)
	}
	return nil
}

// checkPacketID reports whether a QoS 1 or 2 PUBLISH is to be processed. It acknowledges a duplicate again, and
// disconnects a client that exceeds the Receive Maximum.
func (c *conn) checkPacketID(p *mqtt.Publish, m *store.Message) bool {
	b, v5 := c.w.b, c.link.Version == mqtt.V5
	if p.QoS == 1 && !v5 {
		return true
	}
	if p.QoS == 2 {
		c.acknowledgeEarly()
	}
	c.mu.Lock()
	repeated, open := p.QoS == 2 && c.client.session.IsDuplicate(p.ID, p.Dup), c.client.session.UnreleasedCount()
	if repeated {
		c.ack(0, mqtt.PUBREC, mqtt.Success, p.ID)
	}
	c.mu.Unlock()
	if repeated && b.tracing() {
		b.traces.Duplicate(c.client.id, m, p.ID)
	}
	if !repeated && v5 && open+c.unacked() >= b.limits.ReceiveMaximum && !c.listener.Consumers { // [MQTT-3.3.4-7]
		c.fail(incident.ReceiveMaximum, mqtt.ReceiveMaximumExceeded, fmt.Sprintf("more than %d messages are unacknowledged", b.limits.ReceiveMaximum))
		return false
	}
	return !repeated
}

// processPublish checks the topic of a new message m, which arrived as p, and passes the message to the hooks or the router.
func (c *conn) processPublish(p *mqtt.Publish, m *store.Message, following []byte) {
	if c.w.b.tracing() && c.wait == nil { // after a wait for the hooks, the packet is handled a second time
		c.w.b.traces.Received(c.client.id, m, p.ID, "")
	}
	switch what, reason := c.w.b.checkTopic(m.Topic, c.client.id); {
	case reason != mqtt.Success:
		c.refusePublish(p, m, routeResult{refusal: what, reason: reason})
	case c.wait == nil && !c.hooked(hookcall.PublishHooks):
		c.routeAndAck(p, m)
	case !c.runPublishHooks(p, m, following):
		return
	}
	c.w.publishes++
}

// routeAndAck routes m, and acknowledges p. After a transform, their QoS may differ.
func (c *conn) routeAndAck(p *mqtt.Publish, m *store.Message) {
	if !m.CharactersChecked && !c.checkCharacters(p, m) || p.QoS == 2 && !c.reservePacketID(p, m) {
		return
	}
	cl := c.client
	var from origin
	from.clientID, from.barrier, from.exactlyOnce, from.inPlace = cl.id, c.orderBarrier(), p.QoS == 2, inPlace(m, p)
	from.canRetry, from.lookup = true, c.lookup()
	if p.QoS == 2 && cl.queue != 0 {
		from.commitWith = store.ReceivedID{Queue: cl.queue, PacketID: p.ID}
	}
	if c.w.b.store.AtHardLimit(m.Size()) && c.needsJournal(m, &from) {
		c.routeAfterCommit(p.QoS, p.ID, *m.Keep())
		return
	}
	m.SampledAt = c.w.sampleTime()
	result := c.w.b.route(&c.w.router, m, &from, c.w.now.wall)
	if result.postponed {
		c.routeAfterCommit(p.QoS, p.ID, *m.Keep())
		return
	}
	if result.search != nil {
		c.routeAfterSearch(result.search, p.QoS, p.ID, *m.Keep())
		return
	}
	if from.needsLookup(&result) {
		c.routeAfterLookup(p.QoS, p.ID, *m.Keep())
		return
	}
	if from.lookup != notLookedUp {
		c.commits.lookup = notLookedUp
	}
	if from.barrier != c.orderBarrier() {
		c.ensureCommits().barrier = from.barrier
	}
	if c.w.b.node != nil {
		c.routedInCluster(&from)
	}
	c.journaled(result.lsn)
	switch {
	case result.reason != mqtt.Success:
		c.refusePublish(p, m, result)
	case result.early && p.QoS == 1:
		c.deferEarlyAck(p.ID)
	case result.early: // a transform has raised the message from QoS 0
		c.journaled(c.w.journalEarly(c.w.b.store))
	case p.QoS > 0:
		c.acknowledge(p, result.lsn)
	}
}

func (c *conn) acknowledge(p *mqtt.Publish, lsn store.LSN) {
	if p.QoS == 0 {
		return
	}
	c.acknowledgeEarly()
	c.mu.Lock()
	if p.QoS == 2 {
		c.client.session.AddReceivedID(p.ID)
	}
	c.ack(lsn, publishAckType(p.QoS), mqtt.Success, p.ID)
	c.mu.Unlock()
	// The session counts an MQTT 5 client's QoS 2 messages itself.
	if lsn != 0 && (p.QoS == 1 || c.link.Version != mqtt.V5) {
		c.countHeldAcks(lsn, 1)
	}
}

// countHeldAcks counts n acknowledgements that wait for lsn toward the Receive Maximum. A 3.x client knows no such limit,
// so it is paused in place of being disconnected.
func (c *conn) countHeldAcks(lsn store.LSN, n int) {
	if lsn <= c.w.b.store.Durable() {
		return
	}
	c.ensureCommits().unacked.add(lsn, n)
	if c.link.Version != mqtt.V5 && c.unacked() >= c.w.b.limits.ReceiveMaximum {
		c.commits.awaited = lsn
	}
}

func publishAckType(qos mqtt.QoS) mqtt.Type {
	if qos == 2 {
		return mqtt.PUBREC
	}
	return mqtt.PUBACK
}
