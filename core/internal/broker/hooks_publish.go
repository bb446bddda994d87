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

// runPublishHooks forwards m, which came as p, if and as the hooks say. If their answer has to be waited for, it
// reports false: the connection is then parked, and will handle the packet again. following is the
// input behind the packet.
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

// publishVerdict returns the answered call, or nil once it has submitted it.
func (c *conn) publishVerdict(p *mqtt.Publish, topic, following []byte) *plugins.Call {
	if r := c.wait; r != nil {
		call := r.calls[0]
		r.calls[0], r.calls = nil, r.calls[1:]
		if len(r.calls) == 0 {
			c.wait = nil
		}
		return call
	}
	w := c.w
	w.pairs = hookcall.ForPublish(&w.call, c.profile(), p, topic, w.pairs)
	if w.b.hooks.Try(&w.call) {
		return &w.call
	}
	c.submitCalls(c.collectBatch(w.call.Keep(), p, following), nil)
	return nil
}

// collectBatch adds calls for the messages that have come behind the first, so that a plugin's round
// trip is paid once a read. It changes nothing, and stops at a packet that may not come to screen
// exactly as it is seen here.
func (c *conn) collectBatch(first *plugins.Call, after *mqtt.Publish, input []byte) []*plugins.Call {
	calls := []*plugins.Call{first}
	a := batchScanner{conn: c, ids: []uint16{after.ID}}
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
		topic := a.topicOf(&p)
		if topic == nil || !a.isNew(&p) {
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

// batchScanner is what lookAhead has passed that would have changed the connection.
type batchScanner struct {
	*conn
	ids      []uint16
	newAlias bool
}

// topicOf returns nil if the topic is unknown or will be refused.
func (a *batchScanner) topicOf(p *mqtt.Publish) []byte {
	topic, known := p.Topic, a.readExtra().aliases[uint16(p.Properties.Int(mqtt.TopicAlias, 0))]
	if _, aliased := p.Properties.Get(mqtt.TopicAlias); aliased && len(topic) > 0 {
		a.newAlias = a.newAlias || !slices.Equal(topic, known)
	} else if aliased && !a.newAlias {
		topic = known
	}
	if len(topic) == 0 {
		return nil
	}
	if _, reason := a.w.b.checkTopic(topic); reason != mqtt.Success {
		return nil
	}
	return topic
}

func (a *batchScanner) isNew(p *mqtt.Publish) bool {
	if p.QoS < 2 {
		return true
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	repeated := a.client.session.IsDuplicate(p.ID, p.Dup) || slices.Contains(a.ids, p.ID)
	a.ids = append(a.ids, p.ID)
	return !repeated
}

// applyVerdict acts on the hooks' answer, and reports whether m is still to be routed.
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

// denyPublish drops a message, and keeps the connection. A 3.x client cannot be told: it is
// acknowledged as usual, unless no plugin has judged the message, which must then come again.
func (c *conn) denyPublish(call *plugins.Call, p *mqtt.Publish) {
	b := c.w.b
	b.reportDenial(incident.PublishDenied, call)
	if p.QoS == 0 {
		return
	}
	if reason, why := b.denialReason(call, mqtt.PUBACK); c.link.Version != mqtt.V5 && hookcall.Unavailable(call) {
		c.closeWithReason(reason, why, why)
	} else {
		c.nack(p, reason, why)
	}
}

func (c *conn) cachePublishAuthz(key hookcall.AuthzKey, call *plugins.Call) {
	if !hookcall.Cacheable(call) {
		return
	}
	if c.publishAuthz == nil {
		c.publishAuthz = new(hookcall.AuthzCache)
	}
	c.publishAuthz.Add(key, call)
}
