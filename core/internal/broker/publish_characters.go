package broker

import (
	"fmt"
	"log/slog"

	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/controlchar"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// A message with a control character disconnects some subscribers; see package controlchar. Every such message is an
// incident, and Limits.RefuseControlCharacters refuses it. A message is checked after the hooks, so the check sees the topic
// that subscribers would get, whether it comes from the packet, a topic alias or a transform.

// checkCharacters reports whether m, which arrived as p, may be routed. If not, it refuses p.
func (c *conn) checkCharacters(p *mqtt.Publish, m *store.Message) bool {
	b := c.w.b
	found, ok := controlchar.InMessage(m.Topic, m.Properties)
	switch {
	case !ok:
	case b.limits.RefuseControlCharacters:
		c.refusePublishBecause(p, m, incident.ControlCharacter, found.Reason(), found.String())
		return false
	case b.reporter.Count(incident.ControlCharacter):
		b.logAllowed(found.String(), m, c.logAttrs()...)
	}
	m.CharactersChecked = true
	return true
}

// checkInternalCharacters is checkCharacters for a message that no client has sent.
func (b *Broker) checkInternalCharacters(m *store.Message) error {
	found, ok := controlchar.InMessage(m.Topic, m.Properties)
	switch {
	case !ok:
	case b.limits.RefuseControlCharacters:
		b.reporter.Report(incident.ControlCharacter, "a message from "+internalPublishers+" is refused: "+found.String(), topicAttr(m))
		if b.tracing() {
			b.traces.Refused("", m, incident.ControlCharacter, found.String())
		}
		return &mqtt.Error{Reason: found.Reason(), Detail: found.String()}
	case b.reporter.Count(incident.ControlCharacter):
		b.logAllowed("a message from "+internalPublishers+": "+found.String(), m)
	}
	m.CharactersChecked = true
	return nil
}

// checkWillCharacters reports whether the CONNECT may go on with its will. If not, it refuses the CONNECT.
func (c *conn) checkWillCharacters(m *store.Message) bool {
	b := c.w.b
	found, ok := controlchar.InMessage(m.Topic, m.Properties)
	switch {
	case !ok:
	case b.limits.RefuseControlCharacters:
		c.refuseConnect(incident.ControlCharacter, found.Reason(), fmt.Sprintf("the will: %v (topic %.100q)", found, string(m.Topic)))
		return false
	case b.reporter.Count(incident.ControlCharacter):
		b.logAllowed("the will: "+found.String(), m, c.logAttrs()...)
	}
	return true
}

// logAllowed logs a control character that the broker lets pass. attrs describe the publisher.
func (b *Broker) logAllowed(what string, m *store.Message, attrs ...slog.Attr) {
	const advice = `, on which subscribers that use libmosquitto close their connection; control_characters = "refuse" keeps it from them`
	b.reporter.WriteLine(incident.ControlCharacter, what+advice, append(attrs, topicAttr(m))...)
}

func topicAttr(m *store.Message) slog.Attr { return incident.Text("topic", borrow.String(m.Topic)) }

// refusesCharacters reports whether a client id, a user name or a filter is refused for a control character.
func (b *Broker) refusesCharacters(text string) bool {
	if !b.limits.RefuseControlCharacters {
		return false
	}
	_, found := controlchar.Find(borrow.Bytes(text))
	return found
}

// explainCharacter explains the refusal of a field for which refusesCharacters has reported true.
func explainCharacter(field, text string) string {
	r, _ := controlchar.Find(borrow.Bytes(text))
	return controlchar.Describe(field, r)
}

// holdsBack reports whether Limits.RefuseControlCharacters keeps from the client a message that this broker has not checked.
// Such a message may have been stored before the limit was set, or come from a node without the limit.
func (cl *client) holdsBack(m *store.Message) bool {
	found, ok := controlchar.InMessage(m.Topic, m.Properties)
	if r := cl.b.reporter; ok && r.Count(incident.ControlCharacter) {
		r.WriteLine(incident.ControlCharacter, "the message is held back from the client: "+found.String(),
			incident.Text("client", cl.id), incident.Text("publisher", m.Publisher), topicAttr(m))
	}
	return ok
}
