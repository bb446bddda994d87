package trace

import (
	"fmt"

	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/internal/adminapi"
)

// This file words the steps of a message after its routing, for each receiver.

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

// Dropped records a message that a receiver will not get.
func (h *Hub) Dropped(to Receiver, why session.Drop, m *store.Message) {
	if why == session.Denied { // Denied has recorded it, with the rule
		return
	}
	h.recordDelivery(to, borrow.String(m.Topic), func() adminapi.TraceEvent {
		e := messageEvent(tracedDrops[why].step, to, m, tracedDrops[why].detail)
		if why != session.Offline {
			e.Incident = incident.DropName(why)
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
	session.Parked:             {adminapi.StepParked, "the other side has refused it for good; weir connectors parked gives the cause"},
}

// Delivery records a step of a session. m is nil for an acknowledgement.
func (h *Hub) Delivery(id string, step session.Step, m *store.Message, options store.DeliveryOptions, packetID uint16) {
	build := func(topic string) adminapi.TraceEvent {
		return adminapi.TraceEvent{
			Step: tracedSteps[step].step, Client: id, Topic: topic, QoS: new(uint8(options.QoS)), Retain: options.Retain,
			PacketID: packetID, Detail: tracedSteps[step].detail,
		}
	}
	if m != nil {
		for _, t := range h.open() { // an earlier delivery with this packet id will never be acknowledged
			t.removeUnacked(delivery{id, packetID})
		}
		h.recordDelivery(Receiver{ClientID: id}, borrow.String(m.Topic), func() adminapi.TraceEvent { return build(string(m.Topic)) })
		return
	}
	for _, t := range h.open() {
		if t.query.Client != "" && t.query.Client != id {
			continue
		}
		if topic, shown := t.removeUnacked(delivery{id, packetID}); shown || t.query.Filter == "" {
			t.record(func() adminapi.TraceEvent { return build(topic) })
		}
	}
}

// DeniedEarlier records a delivery that is denied without a new call of the hooks. why says where the verdict is from.
func (h *Hub) DeniedEarlier(id string, topic []byte, why string) {
	h.recordDelivery(Receiver{ClientID: id}, borrow.String(topic), func() adminapi.TraceEvent {
		return adminapi.TraceEvent{
			Step: adminapi.StepRefused, Client: id, Topic: string(topic), Incident: incident.ReceiveDenied.Name(),
			Detail: "delivery: " + why,
		}
	})
}

// GroupQueued records that a message waits in a group. where says in what memory, and for what.
func (h *Hub) GroupQueued(g Group, m *store.Message, where string) {
	to := Receiver{Group: g}
	h.recordDelivery(to, borrow.String(m.Topic), func() adminapi.TraceEvent { return messageEvent(adminapi.StepQueued, to, m, where) })
}

// GroupDispatched tells the traces of a group's other members which member has got a message.
func (h *Hub) GroupDispatched(g Group, m *store.Message, member string) {
	for _, t := range h.open() {
		if id := t.query.Client; id != "" && id != member && t.covers(borrow.String(m.Topic)) && g.HasMember(id) {
			t.record(func() adminapi.TraceEvent {
				detail := fmt.Sprintf("its group %.1000q gave it to %.200q", g.Filter(), member)
				return messageEvent(adminapi.StepSkipped, Receiver{ClientID: id}, m, detail)
			})
		}
	}
}
