package broker

import (
	"fmt"
	"strings"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// What happens to messages, in the words of a trace. An event borrows nothing.

const tracedPayload = 128

func about(step adminapi.Step, who party, m *store.Message, detail string) adminapi.TraceEvent {
	e := adminapi.TraceEvent{Step: step, Client: who.client, Topic: string(m.Topic), QoS: new(uint8(m.QoS)), Retain: m.Retain, Detail: detail}
	if who.group != nil {
		e.Group = who.group.filter
	}
	return e
}

func (b *Broker) traceFrom(publisher, topic string, build func() adminapi.TraceEvent) {
	for _, t := range b.tracer.open() {
		if t.wantsFrom(publisher, topic) {
			t.record(build)
		}
	}
}

func (b *Broker) traceTo(to party, topic string, build func() adminapi.TraceEvent) {
	for _, t := range b.tracer.open() {
		if t.wantsTo(to, topic) {
			t.record(build)
		}
	}
}

func (b *Broker) traceReceived(publisher string, m *store.Message, packetID uint16, detail string) {
	b.traceFrom(publisher, borrowString(m.Topic), func() adminapi.TraceEvent {
		e := about(adminapi.StepReceived, party{client: publisher}, m, detail)
		e.PacketID, e.Message = packetID, new(adminapi.NewPayload(m.Payload, tracedPayload))
		return e
	})
}

func (b *Broker) traceRepeat(publisher string, m *store.Message, packetID uint16) {
	b.traceFrom(publisher, borrowString(m.Topic), func() adminapi.TraceEvent {
		e := about(adminapi.StepSkipped, party{client: publisher}, m, "a repeat: the client has not released this packet id since it last used it")
		e.PacketID = packetID
		return e
	})
}

func (b *Broker) traceRefusal(publisher string, m *store.Message, what incident) {
	b.traceFrom(publisher, borrowString(m.Topic), func() adminapi.TraceEvent {
		e := about(adminapi.StepRefused, party{client: publisher}, m, b.explainRefusal(what))
		e.Incident = incidents[what].name
		return e
	})
}

// traceTransform shows m, as the hooks have made it, under its old topic and its new one.
func (b *Broker) traceTransform(call *plugins.Call, m *store.Message) {
	id, was := call.Client.ID, call.Access.Topic
	for _, t := range b.tracer.open() {
		if !t.wantsFrom(id, was) && !t.wantsFrom(id, borrowString(m.Topic)) {
			continue
		}
		t.record(func() adminapi.TraceEvent {
			e := about(adminapi.StepTransformed, party{client: id}, m, "")
			e.Plugin, e.Message = call.By, new(adminapi.NewPayload(m.Payload, tracedPayload))
			if was != e.Topic {
				e.Detail = fmt.Sprintf("its topic was %.1000q", was)
			}
			return e
		})
	}
}

func (b *Broker) traceDenial(what incident, call *plugins.Call) {
	id, a := call.Client.ID, &call.Access
	build := func(step adminapi.Step, action string) adminapi.TraceEvent {
		e := adminapi.TraceEvent{Step: step, Client: id, Incident: incidents[what].name, Plugin: call.By, Detail: action + ": " + ruling(call)}
		if call.Kind != hook.Authenticate {
			e.Topic = strings.Clone(a.Topic)
		}
		return e
	}
	switch call.Kind {
	case hook.Authenticate:
		b.traceClient(id, build(adminapi.StepRefused, "CONNECT"))
	case hook.AuthorizeSubscribe:
		b.traceFilter(id, build(adminapi.StepRefused, "SUBSCRIBE"))
	case hook.AuthorizeReceive:
		b.traceTo(party{client: id}, a.Topic, func() adminapi.TraceEvent { return build(adminapi.StepRefused, "delivery") })
	default:
		step, action := adminapi.StepRefused, "PUBLISH"
		if what == transformDropped {
			step = adminapi.StepDropped
		}
		if a.Will {
			action = "will"
		}
		b.traceFrom(id, a.Topic, func() adminapi.TraceEvent { return build(step, action) })
	}
}

// traceDeniedAgain is for a delivery that meets an answer among the receipts.
func (b *Broker) traceDeniedAgain(id string, topic []byte) {
	b.traceTo(party{client: id}, borrowString(topic), func() adminapi.TraceEvent {
		return adminapi.TraceEvent{
			Step: adminapi.StepRefused, Client: id, Topic: string(topic), Incident: incidents[receiveDenied].name,
			Detail: "delivery: the plugins' last answer for this topic stands",
		}
	})
}

func (b *Broker) traceRoute(recipients []recipient, m *store.Message, from *origin) {
	for _, t := range b.tracer.open() {
		if !t.wantsFrom(from.clientID, borrowString(m.Topic)) {
			continue
		}
		t.record(func() adminapi.TraceEvent {
			return about(adminapi.StepRouted, party{client: from.clientID}, m, describeRoute(len(recipients), m, b.store.DiskFull() && !from.ignoreQuotas && !from.nodeLocal))
		})
		if id := t.query.Client; id != "" && t.query.Filter != "" {
			if why := t.passedOver(recipients, from.clientID); why != "" {
				t.record(func() adminapi.TraceEvent { return about(adminapi.StepSkipped, party{client: id}, m, why) })
			}
		}
	}
}

func describeRoute(subscribers int, m *store.Message, diskFull bool) string {
	detail := fmt.Sprintf("%d subscribers", subscribers)
	if subscribers < 2 {
		detail = [...]string{"no subscriber", "1 subscriber"}[subscribers]
	}
	switch {
	case m.Retain && len(m.Payload) == 0:
		return detail + "; it clears the retained message"
	case m.Retain && diskFull:
		return detail + "; the disk is too full to retain it"
	case m.Retain:
		return detail + "; it is retained"
	}
	return detail
}

// passedOver returns why the trace's client is not among the recipients, or "" if it or a group of its is.
func (t *Trace) passedOver(recipients []recipient, publisher string) string {
	id := t.query.Client
	for _, to := range recipients {
		if g := to.group; g != nil {
			g.mu.Lock()
			member := g.includes(id)
			g.mu.Unlock()
			if member {
				return ""
			}
		} else if to.client.id == id {
			return ""
		}
	}
	switch {
	case t.absent.Load():
		return "it is not connected, and has no session"
	case id == publisher:
		return "it has no subscription that matches, or only with No Local"
	}
	return "it has no subscription that matches"
}

// includes and traceTaken need the group's mutex.
func (g *group) includes(id string) bool {
	for m := range g.members {
		if m.sub.client.id == id {
			return true
		}
	}
	return false
}

// traceTaken tells the traces of other members where a message has gone.
func (g *group) traceTaken(m *store.Message, by string) {
	for _, t := range g.b.tracer.open() {
		if id := t.query.Client; id != "" && id != by && t.covers(borrowString(m.Topic)) && g.includes(id) {
			t.record(func() adminapi.TraceEvent {
				return about(adminapi.StepSkipped, party{client: id}, m, fmt.Sprintf("its group %.1000q gave it to %.200q", g.filter, by))
			})
		}
	}
}

func (g *group) traceQueued(m *store.Message, where string) {
	to := party{group: g}
	g.b.traceTo(to, borrowString(m.Topic), func() adminapi.TraceEvent { return about(adminapi.StepQueued, to, m, where) })
}

type wording struct {
	step   adminapi.Step
	detail string
}

var tracedDrops = [session.Drops]wording{
	session.Shed:          {adminapi.StepShed, "the receiver is not keeping up, and its output is full"},
	session.Overflow:      {adminapi.StepDropped, "its output is full, and a clean session has no queue on disk"},
	session.Trimmed:       {adminapi.StepDropped, "the backlog is full, and this was its oldest message"},
	session.Expired:       {adminapi.StepDropped, "it expired before it could be delivered"},
	session.TooLarge:      {adminapi.StepDropped, "it exceeds the receiver's Maximum Packet Size"},
	session.DeniedToGroup: {adminapi.StepDropped, "no member of the group may receive it"},
	session.Offline:       {adminapi.StepSkipped, "the receiver is offline, and the message or the subscription is QoS 0"},
}

func (b *Broker) traceDrop(to party, why session.Drop, m *store.Message) {
	if why == session.Denied { // traceDenial knows the rule
		return
	}
	b.traceTo(to, borrowString(m.Topic), func() adminapi.TraceEvent {
		e := about(tracedDrops[why].step, to, m, tracedDrops[why].detail)
		if why != session.Offline {
			e.Incident = dropName(why)
		}
		return e
	})
}

var tracedSteps = [...]wording{
	session.Stored:             {adminapi.StepQueued, "on disk"},
	session.StoredOffline:      {adminapi.StepQueued, "on disk, until the client returns"},
	session.StoredBehindWindow: {adminapi.StepQueued, "on disk, until the client acknowledges earlier messages"},
	session.AwaitsWindow:       {adminapi.StepQueued, "in memory, until the client acknowledges earlier messages"},
	session.AwaitsVerdict:      {adminapi.StepQueued, "in memory, until a plugin permits it"},
	session.AwaitsTurn:         {adminapi.StepQueued, "in memory, behind earlier or retained messages"},
	session.Sent:               {adminapi.StepDelivered, ""},
	session.Resent:             {adminapi.StepDelivered, "again, since it was not acknowledged"},
	session.Acknowledged:       {adminapi.StepAcknowledged, ""},
	session.Rejected:           {adminapi.StepAcknowledged, "with an error code: the client has not taken it"},
}

// Traced implements session.Owner.
func (cl *client) Traced(step session.Step, m *store.Message, terms store.DeliveryOptions, packetID uint16) {
	build := func(topic string) adminapi.TraceEvent {
		return adminapi.TraceEvent{
			Step: tracedSteps[step].step, Client: cl.id, Topic: topic, QoS: new(uint8(terms.QoS)), Retain: terms.Retain,
			PacketID: packetID, Detail: tracedSteps[step].detail,
		}
	}
	if m != nil {
		for _, t := range cl.b.tracer.open() { // whatever had this id before will not be acknowledged
			t.settle(delivery{cl.id, packetID})
		}
		cl.b.traceTo(party{client: cl.id}, borrowString(m.Topic), func() adminapi.TraceEvent { return build(string(m.Topic)) })
		return
	}
	for _, t := range cl.b.tracer.open() {
		if t.query.Client != "" && t.query.Client != cl.id {
			continue
		}
		if topic, shown := t.settle(delivery{cl.id, packetID}); shown || t.query.Filter == "" {
			t.record(func() adminapi.TraceEvent { return build(topic) })
		}
	}
}
