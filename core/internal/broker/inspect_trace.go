package broker

import (
	"fmt"
	"slices"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/trace"
	"github.com/weirmq/weir/internal/adminapi"
)

// tracing reports whether any trace is open. Callers check it before they prepare an event for b.traces, so that
// tracing costs nothing while it is not in use.
func (b *Broker) tracing() bool { return b.traceOpen.Load() }

// Trace starts a trace, which the caller must close.
func (b *Broker) Trace(q adminapi.TraceQuery) (*trace.Trace, error) {
	if q.Client != "" {
		if d, err := b.Client(q.Client); err == nil && d.State != adminapi.Gone {
			return b.traces.Open(q, &d.Client)
		}
	}
	return b.traces.Open(q, nil)
}

func (c *conn) traceConnected() {
	pending, kind := c.connect, "a clean session"
	if pending.sessionPresent {
		kind = "its session resumed"
	} else if pending.expiry > 0 {
		kind = "a new persistent session"
	}
	detail := fmt.Sprintf("MQTT %v from %v, with %s", c.link.Version, c.nc.RemoteAddr(), kind)
	if pending.username != "" {
		detail += fmt.Sprintf(", as %.200q", pending.username)
	}
	c.w.b.traces.Connected(pending.id, detail)
}

// traceEnd traces the end of a connection. It skips a CONNECT that the hooks have denied, which reportDenial has
// traced.
func (c *conn) traceEnd(why string) {
	switch {
	case c.client != nil:
		c.w.b.traces.Client(c.client.id, adminapi.TraceEvent{Step: adminapi.StepDisconnected, Detail: why})
	case c.connect != nil && c.connect.id != "" && !c.connect.denied:
		c.w.b.traces.Client(c.connect.id, adminapi.TraceEvent{Step: adminapi.StepRefused, Detail: "CONNECT: " + why})
	}
}

// traceSessionEnd traces the end of a session. It needs the client's mutex.
func (cl *client) traceSessionEnd(why string, lostMessages bool) {
	end := trace.SessionEnd{ClientID: cl.id, Cause: why, Persistent: cl.queue != 0, LostMessages: lostMessages}
	for sub := range cl.subs.all {
		end.Filters = append(end.Filters, sub.filter)
	}
	cl.b.traces.SessionEnded(end)
}

// Traced implements session.Host.
func (cl *client) Traced(step session.Step, m *store.Message, options store.DeliveryOptions, packetID uint16) {
	cl.b.traces.Delivery(cl.id, step, m, options, packetID)
}

// traceRoute traces which recipients were found for a message.
func (b *Broker) traceRoute(recipients []recipient, m *store.Message, from *origin) {
	b.traces.Routed(m, trace.Route{
		Publisher: from.clientID, Subscribers: len(recipients), DiskFull: b.store.DiskFull() && !from.ignoreQuotas && !from.nodeLocal,
		Includes: func(id string) bool {
			return slices.ContainsFunc(recipients, func(to recipient) bool {
				if to.Group == nil {
					return to.Session.id == id
				}
				to.Group.Lock()
				defer to.Group.Unlock()
				return to.Group.HasMember(id)
			})
		},
	})
}
