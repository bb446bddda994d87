package broker

import (
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/sdk/go/hook"
)

// emitEvent queues an event of the connection's client. The caller does not hold mu.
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

func (b *Broker) emitEvent(kind hook.Kind, who *hook.Client, e hook.Event) {
	e.Time = b.clock.Now()
	if !b.hooks.Notify(kind, who, &e) && b.reporter.Count(incident.EventLost) {
		b.reporter.WriteLine(incident.EventLost, "the plugins are not keeping up with events", incident.Text("client", who.ID), incident.Text("event", kind.String()))
	}
}

func (b *Broker) emitGroupDropEvent(filter string, why session.Drop, m *store.Message) {
	if b.hooks.Has(hook.EventDropped) {
		event := dropEvent(incident.DropName(why), m)
		event.Group = filter
		b.emitEvent(hook.EventDropped, new(hook.Client), event)
	}
}
