package broker

import (
	"fmt"
	"slices"

	"github.com/weirmq/weir/internal/adminapi"
)

// What happens to connections, subscriptions and sessions, in the words of a trace.

// traceClient is for an event without a topic.
func (b *Broker) traceClient(id string, e adminapi.TraceEvent) {
	e.Client = id
	for _, t := range b.tracer.open() {
		if t.query.Client == id {
			t.add(e)
		}
	}
}

// traceFilter is for an event whose Topic is a filter. A traced client's are all shown: the one that
// does not match may be the mistake.
func (b *Broker) traceFilter(id string, e adminapi.TraceEvent) {
	e.Client = id
	for _, t := range b.tracer.open() {
		if t.query.Client == id || t.query.Client == "" && t.coversFilter(e.Topic) {
			t.add(e)
		}
	}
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
	for _, t := range c.w.b.tracer.open() {
		if t.query.Client == h.id {
			t.absent.Store(false)
			t.add(adminapi.TraceEvent{Step: adminapi.StepConnected, Client: h.id, Detail: detail})
		}
	}
}

// traceSessionEnd needs the client's mutex. A trace of topics shows it if any of theirs may have been lost.
func (cl *client) traceSessionEnd(why string, lost bool) {
	e := adminapi.TraceEvent{Step: adminapi.StepEnded, Client: cl.id, Detail: why}
	if lost {
		e.Incident = incidents[sessionDiscarded].name
	}
	for _, t := range cl.b.tracer.open() {
		if t.query.Client == cl.id {
			t.absent.Store(true)
			if lost || cl.queue != 0 {
				t.add(e)
			}
		} else if lost && t.query.Client == "" && slices.ContainsFunc(slices.Collect(cl.subs.all), func(s *clientSubscription) bool { return t.coversFilter(s.filter) }) {
			t.add(e)
		}
	}
}

func (c *conn) traceEnd(why string) {
	switch {
	case c.client != nil:
		c.w.b.traceClient(c.client.id, adminapi.TraceEvent{Step: adminapi.StepDisconnected, Detail: why})
	case c.connect != nil && c.connect.id != "" && !c.connect.denied:
		c.w.b.traceClient(c.connect.id, adminapi.TraceEvent{Step: adminapi.StepRefused, Detail: "CONNECT: " + why})
	}
}
