package broker

import (
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/sdk/go/hook"
)

// emitEvent queues an event of the connection's client. The caller does not hold mu.
func (c *conn) emitEvent(kind hook.Kind, e hook.Event) {
	if c.hooked(kind) {
		c.w.b.emitEvent(kind, c.profile(), e)
	}
}

func (c *conn) emitDropEvent(what incident, m *store.Message) {
	if c.hooked(hook.EventDropped) {
		c.emitEvent(hook.EventDropped, dropEvent(what, m))
	}
}

func dropEvent(what incident, m *store.Message) hook.Event {
	return hook.Event{Topic: string(m.Topic), QoS: uint8(m.QoS), Cause: incidents[what].name}
}

func (b *Broker) emitEvent(kind hook.Kind, who *hook.Client, e hook.Event) {
	e.Time = b.clock.Now()
	if !b.hooks.Notify(kind, who, &e) && b.reporter.count(eventLost) {
		b.reporter.write(eventLost, "the plugins are not keeping up with events", text("client", who.ID), text("event", kind.String()))
	}
}
