package broker

import (
	"slices"

	"github.com/weirmq/weir/core/internal/hookcall"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/inputbudget"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// runPublishHooks authorizes and transforms m, the message of the packet p, and routes it unless the hooks deny or drop
// it. If the hooks cannot answer at once, it reports false: the connection is then paused, and handles the packet again
// when they have answered. following is the input after the packet.
func (c *conn) runPublishHooks(p *mqtt.Publish, m *store.Message, following []byte) (handled bool) {
	if key := hookcall.NewAuthzKey(m.Topic, p.QoS, p.Retain); c.wait != nil || !c.publishAuthz.Has(key, c.w.b.hooks) {
		call := c.publishVerdict(p, m.Topic, following)
		if call == nil {
			return false
		}
		c.cachePublishAuthz(key, call)
		if !c.applyVerdict(call, p, m) {
			return true
		}
	}
	c.routeAndAck(p, m)
	return true
}

// publishVerdict returns the answered hook call for a PUBLISH. If the hooks cannot answer at once, it submits the call
// and returns nil.
func (c *conn) publishVerdict(p *mqtt.Publish, topic, following []byte) *plugins.Call {
	if wait := c.wait; wait != nil {
		call := wait.calls[0]
		wait.calls[0], wait.calls = nil, wait.calls[1:]
		if len(wait.calls) == 0 {
			c.wait = nil
		}
		return call
	}
	w := c.w
	w.pairs = hookcall.ForPublish(&w.call, c.profile(), p, topic, w.pairs)
	w.work += hookWork
	if w.b.hooks.Try(&w.call) {
		return &w.call
	}
	c.submitCalls(c.collectBatch(w.call.Keep(), p, following), nil)
	return nil
}

// collectBatch returns first, the call for the packet current, and calls for the PUBLISH packets that follow it in
// input. So one round trip to a plugin serves a whole read.
//
// The answers are later matched to the packets by their order alone. So collectBatch stops at any packet that might not
// reach runPublishHooks exactly as it is seen here. It does not change the connection's state.
func (c *conn) collectBatch(first *plugins.Call, current *mqtt.Publish, input []byte) []*plugins.Call {
	calls := []*plugins.Call{first}
	scanner := batchScanner{conn: c, ids: []uint16{current.ID}}
	var scratch hook.Pairs
	room := maxBatchWeight
	if c.w.b.input.UnderPressure() {
		room = inputbudget.Uncharged
	}
	for len(calls) < maxBatchCalls {
		room -= hookcall.Weight(calls[len(calls)-1])
		if room <= 0 {
			break
		}
		h, err := mqtt.ParseHeader(input)
		if err != nil || h.Size == 0 || h.Size > min(len(input), c.w.b.limits.MaxPacketSize) {
			break
		}
		packet := input[:h.Size]
		input = input[h.Size:]
		if h.Type >= mqtt.PUBACK && h.Type <= mqtt.PUBCOMP || h.Type == mqtt.PINGREQ {
			continue
		}
		var p mqtt.Publish
		if h.Type != mqtt.PUBLISH || p.Decode(c.link.Version, h, packet) != nil {
			break
		}
		topic := scanner.topicOf(&p)
		if topic == nil || !scanner.isNew(&p) {
			break
		}
		scratch = hookcall.ForPublish(&c.w.call, first.Client, &p, topic, scratch)
		if c.w.b.tracing() {
			c.w.b.traces.Received(c.client.id, &store.Message{Topic: topic, Payload: p.Payload, QoS: p.QoS, Retain: p.Retain}, p.ID, "")
		}
		call := &plugins.Call{Call: c.w.call.Call}
		call.Message = call.Message.Clone()
		call.Access.Topic = call.Message.Topic
		calls = append(calls, call)
	}
	return calls
}

// batchScanner tracks the QoS 2 packet ids and the new topic aliases in packets that collectBatch has scanned but the
// connection has not handled yet. That lets the scan stop before a duplicate, or before the use of a redefined alias.
type batchScanner struct {
	*conn
	ids      []uint16
	newAlias bool
}

// topicOf returns a packet's topic, with any alias resolved. It returns nil if the topic is not known yet or will be
// refused.
func (s *batchScanner) topicOf(p *mqtt.Publish) []byte {
	topic, known := p.Topic, s.readExtra().aliases[uint16(p.Properties.Int(mqtt.TopicAlias, 0))]
	if _, aliased := p.Properties.Get(mqtt.TopicAlias); aliased && len(topic) > 0 {
		s.newAlias = s.newAlias || !slices.Equal(topic, known)
	} else if aliased && !s.newAlias {
		topic = known
	}
	if len(topic) == 0 {
		return nil
	}
	if _, reason := s.w.b.checkTopic(topic, s.client.id); reason != mqtt.Success {
		return nil
	}
	return topic
}

// isNew reports false for a QoS 2 PUBLISH that repeats a packet id, since the hooks are not asked about a duplicate.
func (s *batchScanner) isNew(p *mqtt.Publish) bool {
	if p.QoS < 2 {
		return true
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	repeated := s.client.session.IsDuplicate(p.ID, p.Dup) || slices.Contains(s.ids, p.ID)
	s.ids = append(s.ids, p.ID)
	return !repeated
}

// applyVerdict acts on the hooks' answer, and reports whether m is to be routed. It applies a transform's changes to m.
func (c *conn) applyVerdict(call *plugins.Call, p *mqtt.Publish, m *store.Message) bool {
	switch w := c.w; call.Verdict.Decision {
	case hook.Denied:
		c.emitDropEvent(incident.PublishDenied, m)
		c.denyPublish(call, p)
		return false
	case hook.Dropped:
		w.b.reportDenial(incident.TransformDropped, call)
		c.emitDropEvent(incident.TransformDropped, m)
		c.acknowledge(p, 0)
		return false
	default:
		if call.Changed {
			w.transformed = hookcall.ToMessage(m, &call.Message, w.transformed)
			takeProperties(m, &w.properties, m.Properties, w.now.wall)
			if w.b.tracing() {
				w.b.traces.Transformed(call, m)
			}
		}
		return true
	}
}

// denyPublish drops a denied message, and keeps the connection open. An MQTT 3.x acknowledgement has no reason code, so
// such a client is acknowledged as usual. The exception is a denial because a plugin is unavailable: a 3.x client or a
// bridge is then disconnected without an acknowledgement, so that it sends the message again.
func (c *conn) denyPublish(call *plugins.Call, p *mqtt.Publish) {
	b := c.w.b
	b.reportDenial(incident.PublishDenied, call)
	if p.QoS == 0 {
		return
	}
	if reason, why := b.denialReason(call, mqtt.PUBACK); hookcall.Unavailable(call) && !c.canRefuseAlone(true) {
		c.closeWithReason(reason, why, why)
	} else {
		c.nack(p, reason, why)
	}
}

// cachePublishAuthz remembers that the hooks have allowed a PUBLISH, if their verdict may be reused.
func (c *conn) cachePublishAuthz(key hookcall.AuthzKey, call *plugins.Call) {
	if !hookcall.Cacheable(call) {
		return
	}
	if c.publishAuthz == nil {
		c.publishAuthz = new(hookcall.AuthzCache)
	}
	c.publishAuthz.Add(key, call)
}
