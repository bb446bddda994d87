package trace

import (
	"fmt"
	"strings"

	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/hookcall"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// This file words the steps of a message from its arrival to its routing.

// tracedPayload is how many bytes of a payload an event shows.
const tracedPayload = 128

func messageEvent(step adminapi.Step, who Receiver, m *store.Message, detail string) adminapi.TraceEvent {
	e := adminapi.TraceEvent{Step: step, Client: who.ClientID, Topic: string(m.Topic), QoS: new(uint8(m.QoS)), Retain: m.Retain, Detail: detail}
	if who.Group != nil {
		e.Group = who.Group.Filter()
	}
	return e
}

// Received records that a message has arrived. publisher is empty if no client has sent it.
func (h *Hub) Received(publisher string, m *store.Message, packetID uint16, detail string) {
	h.recordPublish(publisher, borrow.String(m.Topic), func() adminapi.TraceEvent {
		e := messageEvent(adminapi.StepReceived, Receiver{ClientID: publisher}, m, detail)
		e.PacketID, e.Message = packetID, new(adminapi.NewPayload(m.Payload, tracedPayload))
		return e
	})
}

// Duplicate records a QoS 2 PUBLISH whose packet id is still in use, and which is therefore not routed again.
func (h *Hub) Duplicate(publisher string, m *store.Message, packetID uint16) {
	h.recordPublish(publisher, borrow.String(m.Topic), func() adminapi.TraceEvent {
		e := messageEvent(adminapi.StepSkipped, Receiver{ClientID: publisher}, m, "a repeat: the client has not released this packet id since it last used it")
		e.PacketID = packetID
		return e
	})
}

// Refused records that a limit of the broker has refused a message.
func (h *Hub) Refused(publisher string, m *store.Message, kind incident.Kind, cause string) {
	h.recordPublish(publisher, borrow.String(m.Topic), func() adminapi.TraceEvent {
		e := messageEvent(adminapi.StepRefused, Receiver{ClientID: publisher}, m, cause)
		e.Incident = kind.Name()
		return e
	})
}

// Transformed records m as the hooks have changed it, for the traces of its old topic and of its new one.
func (h *Hub) Transformed(call *plugins.Call, m *store.Message) {
	id, was := call.Client.ID, call.Access.Topic
	for _, t := range h.open() {
		if !t.selectsPublish(id, was) && !t.selectsPublish(id, borrow.String(m.Topic)) {
			continue
		}
		t.record(func() adminapi.TraceEvent {
			e := messageEvent(adminapi.StepTransformed, Receiver{ClientID: id}, m, "")
			e.Plugin, e.Message = call.By, new(adminapi.NewPayload(m.Payload, tracedPayload))
			if was != e.Topic {
				e.Detail = fmt.Sprintf("its topic was %.1000q", was)
			}
			return e
		})
	}
}

// Denied records a call that the hooks have denied.
func (h *Hub) Denied(kind incident.Kind, call *plugins.Call) {
	id, a := call.Client.ID, &call.Access
	build := func(step adminapi.Step, action string) adminapi.TraceEvent {
		e := adminapi.TraceEvent{Step: step, Client: id, Incident: kind.Name(), Plugin: call.By, Detail: action + ": " + hookcall.DenialCause(call)}
		if call.Kind != hook.Authenticate {
			e.Topic = strings.Clone(a.Topic)
		}
		return e
	}
	switch call.Kind {
	case hook.Authenticate:
		h.Client(id, build(adminapi.StepRefused, "CONNECT"))
	case hook.AuthorizeSubscribe:
		h.Subscription(id, build(adminapi.StepRefused, "SUBSCRIBE"))
	case hook.AuthorizeReceive:
		h.recordDelivery(Receiver{ClientID: id}, a.Topic, func() adminapi.TraceEvent { return build(adminapi.StepRefused, "delivery") })
	default:
		step, action := adminapi.StepRefused, "PUBLISH"
		if kind == incident.TransformDropped {
			step = adminapi.StepDropped
		}
		if a.Will {
			action = "will"
		}
		h.recordPublish(id, a.Topic, func() adminapi.TraceEvent { return build(step, action) })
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

// Route is the result of finding a message's subscribers.
type Route struct {
	Publisher   string
	Subscribers int
	// DiskFull is set if the disk is too full to retain the message.
	DiskFull bool
	// Includes reports whether a client is among the subscribers, by itself or as the member of a group.
	Includes func(clientID string) bool
}

// Routed records how many subscribers a message has. If a trace selects both the topic and a client, and the client
// is not among the subscribers, it also records why.
func (h *Hub) Routed(m *store.Message, route Route) {
	for _, t := range h.open() {
		if !t.selectsPublish(route.Publisher, borrow.String(m.Topic)) {
			continue
		}
		t.record(func() adminapi.TraceEvent {
			return messageEvent(adminapi.StepRouted, Receiver{ClientID: route.Publisher}, m, describeRoute(route.Subscribers, m, route.DiskFull))
		})
		if id := t.query.Client; id != "" && t.query.Filter != "" && !route.Includes(id) {
			t.record(func() adminapi.TraceEvent {
				return messageEvent(adminapi.StepSkipped, Receiver{ClientID: id}, m, t.whyNoSubscriber(route.Publisher))
			})
		}
	}
}

func (t *Trace) whyNoSubscriber(publisher string) string {
	switch {
	case t.noSession.Load():
		return "it is not connected, and has no session"
	case t.query.Client == publisher:
		return "it has no subscription that matches, or only with No Local"
	}
	return "it has no subscription that matches"
}
