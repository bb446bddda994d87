package trace

import (
	"slices"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/internal/adminapi"
)

// This file words what happens to connections, subscriptions and sessions.

// Client records an event that has no topic.
func (h *Hub) Client(id string, e adminapi.TraceEvent) {
	e.Client = id
	for _, t := range h.open() {
		if t.query.Client == id {
			t.add(e)
		}
	}
}

// Subscription records an event whose Topic is a filter. A trace of a client shows all of its subscriptions, since
// one that does not match the traced topics may be the mistake that the operator is looking for.
func (h *Hub) Subscription(id string, e adminapi.TraceEvent) {
	e.Client = id
	for _, t := range h.open() {
		if t.query.Client == id || t.query.Client == "" && t.coversSubscription(e.Topic) {
			t.add(e)
		}
	}
}

// Connected records that a client has been sent its CONNACK.
func (h *Hub) Connected(id, detail string) {
	for _, t := range h.open() {
		if t.query.Client == id {
			t.noSession.Store(false)
			t.add(adminapi.TraceEvent{Step: adminapi.StepConnected, Client: id, Detail: detail})
		}
	}
}

// SessionEnd is the end of a session.
type SessionEnd struct {
	ClientID, Cause string
	Persistent      bool
	// LostMessages is set if the session still held messages.
	LostMessages bool
	// Filters are those of its subscriptions.
	Filters []string
}

// SessionEnded records the end of a session. A trace of topics alone shows it if messages of those topics may
// have been lost with it.
func (h *Hub) SessionEnded(end SessionEnd) {
	e := adminapi.TraceEvent{Step: adminapi.StepEnded, Client: end.ClientID, Detail: end.Cause}
	if end.LostMessages {
		e.Incident = incident.SessionDiscarded.Name()
	}
	for _, t := range h.open() {
		if t.query.Client == end.ClientID {
			t.noSession.Store(true)
			if end.LostMessages || end.Persistent {
				t.add(e)
			}
		} else if end.LostMessages && t.query.Client == "" && slices.ContainsFunc(end.Filters, t.coversSubscription) {
			t.add(e)
		}
	}
}
