package broker

import (
	"fmt"
	"slices"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/trace"
	"github.com/weirmq/weir/internal/adminapi"
)

// tracing reports whether a trace is open. Every caller of the hub checks it first.
func (b *Broker) tracing() bool { return b.env.Tracing.Load() }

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
	h, kind := c.connect, "a clean session"
	if h.sessionPresent {
		kind = "its session resumed"
	} else if h.expiry > 0 {
		kind = "a new persistent session"
	}
	detail := fmt.Sprintf("MQTT %v from %v, with %s", c.link.Version, c.nc.RemoteAddr(), kind)
	if h.username != "" {
		detail += fmt.Sprintf(", as %.200q", h.username)
	}
	c.w.b.traces.Connected(h.id, detail)
}

// traceEnd records the end of a connection. A CONNECT that the hooks have denied is in the trace already.
func (c *conn) traceEnd(why string) {
	switch {
	case c.client != nil:
		c.w.b.traces.Client(c.client.id, adminapi.TraceEvent{Step: adminapi.StepDisconnected, Detail: why})
	case c.connect != nil && c.connect.id != "" && !c.connect.denied:
		c.w.b.traces.Client(c.connect.id, adminapi.TraceEvent{Step: adminapi.StepRefused, Detail: "CONNECT: " + why})
	}
}

// traceSessionEnd needs the client's mutex.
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
