package broker

import (
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/sdk/go/hook"
)

// emitEvent queues an event about the connection's client, if a plugin wants that kind. The caller must not hold c.mu.
func (c *conn) emitEvent(kind hook.Kind, e hook.Event) {
	if c.hooked(kind) {
		c.w.b.emitEvent(kind, c.profile(), e)
	}
}

func (c *conn) emitDropEvent(what incident.Kind, m *store.Message) {
	if c.hooked(hook.EventDropped) {
		c.emitEvent(hook.EventDropped, dropEvent(what.Name(), m))
	}
}

func dropEvent(cause string, m *store.Message) hook.Event {
	return hook.Event{Topic: string(m.Topic), QoS: uint8(m.QoS), Cause: cause}
}

// emitEvent queues an event for the plugins. If their queue is full, the event is lost and an incident is reported.
func (b *Broker) emitEvent(kind hook.Kind, profile *hook.Client, e hook.Event) {
	e.Time = b.clock.Now()
	if !b.hooks.Notify(kind, profile, &e) && b.reporter.Count(incident.EventLost) {
		b.reporter.WriteLine(incident.EventLost, "the plugins are not keeping up with events",
			incident.Text("client", profile.ID), incident.Text("event", kind.String()))
	}
}

// emitGroupDropEvent tells the plugins that a shared subscription has dropped a message. The event names no client.
func (b *Broker) emitGroupDropEvent(filter string, why session.Drop, m *store.Message) {
	if b.hooks.Has(hook.EventDropped) {
		event := dropEvent(incident.DropName(why), m)
		event.Group = filter
		b.emitEvent(hook.EventDropped, new(hook.Client), event)
	}
}
