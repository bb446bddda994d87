package trace

import (
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/topicfilter"
)

// Receiver is where a message goes: a client, or a shared subscription's group.
type Receiver struct {
	ClientID string
	Group    Group // nil for a client
}

// Group is a shared subscription's group. The caller of the hub holds its mutex.
type Group interface {
	// Filter includes "$share/NAME/".
	Filter() string
	HasMember(clientID string) bool
}

// covers reports whether a topic, or any topic of a filter, is among those traced.
func (t *Trace) covers(topic string) bool {
	if t.query.Filter == "" {
		return true
	}
	var scratch [256]byte
	_, overlap := topicfilter.Intersect(scratch[:0], t.query.Filter, topic)
	return overlap
}

// coversSubscription is covers for a subscription's filter, which may be a shared one.
func (t *Trace) coversSubscription(subscribed string) bool {
	_, filter, _ := mqtt.SplitShared(subscribed)
	return t.covers(filter)
}

// selectsPublish selects the steps of a message up to its routing. A trace with a filter shows them whoever has
// published the message, since they explain why the traced client did not get it.
func (t *Trace) selectsPublish(publisher, topic string) bool {
	if t.query.Filter == "" {
		return t.query.Client == publisher
	}
	return t.covers(topic)
}

// selectsDelivery selects the steps of a message after its routing. A group's steps are shown for each of its members.
func (t *Trace) selectsDelivery(to Receiver, topic string) bool {
	id := t.query.Client
	if id == "" || id == to.ClientID {
		return t.covers(topic)
	}
	return to.Group != nil && t.covers(topic) && to.Group.HasMember(id)
}

func (h *Hub) recordPublish(publisher, topic string, build func() adminapi.TraceEvent) {
	for _, t := range h.open() {
		if t.selectsPublish(publisher, topic) {
			t.record(build)
		}
	}
}

func (h *Hub) recordDelivery(to Receiver, topic string, build func() adminapi.TraceEvent) {
	for _, t := range h.open() {
		if t.selectsDelivery(to, topic) {
			t.record(build)
		}
	}
}
