package simulation

import (
	"slices"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// will is a will that is not yet certain to have been published or discarded.
type will struct {
	*message
	link  *link
	delay int
	// The will is published at due. After a crash at a bad moment, it may be published at any time until latest.
	due, latest int
	cancelled   *event
}

func (w *will) decided() bool { return w.event == nil && w.cancelled.confirmed() || w.closed() }

func (m *model) newWill(l *link, o willOptions) *mqtt.Will {
	w := &will{message: m.newMessage(l.session.client, o.content), link: l, delay: o.delay, due: never}
	w.will, m.wills = w, append(m.wills, w)
	m.note("%s makes the will %v %v delay=%d", l.name(), w.message, w.content, w.delay)
	return &mqtt.Will{
		Topic: []byte(w.topic), Payload: w.payload(), QoS: w.qos, Retain: w.retain, Properties: mqtttest.Int(mqtt.WillDelay, uint32(w.delay)),
	}
}

// releaseWill schedules or cancels the will of a connection that has ended [MQTT-3.1.2-8].
func (m *model) releaseWill(l *link, discard bool) {
	for _, w := range m.wills {
		if w.link == l && discard {
			w.cancelled = l.ended
		} else if w.link == l {
			w.due = m.now + min(w.delay, l.session.interval)
		}
	}
	m.fireWills()
}

func (m *model) fireWills() {
	for _, w := range m.wills {
		if w.cancelled == nil && w.due <= m.now {
			m.fire(w)
		}
	}
}

func (m *model) fire(w *will) {
	if w.event == nil {
		m.route(w.message, nil)
	}
}

// supersedeWills handles a CONNECT. A resumed session cancels a delayed will [MQTT-3.1.3-9], and a new session makes
// the broker publish it.
func (m *model) supersedeWills(c *client, resumed bool, e *event) {
	for _, w := range m.wills {
		switch {
		case w.publisher != c:
		case w.event != nil:
			if resumed && m.now < w.latest {
				w.status = uncertain
			}
			w.latest = m.now
		case w.cancelled != nil:
		case resumed:
			m.reach("a resume cancels a will", true)
			w.cancelled = e
		default:
			m.fire(w)
		}
	}
}

// interruptWills updates the wills for a broker that goes down, and starts again at the time start.
func (m *model) interruptWills(how shutdownKind, start int) {
	m.wills = slices.DeleteFunc(m.wills, (*will).decided)
	for _, w := range m.wills {
		switch l := w.link; {
		case l.connected.inDoubt || w.cancelled != nil || w.status == uncertain:
			m.fire(w)
			w.status, w.latest = uncertain, never
		case w.event != nil || l.ended != nil && l.ended.inDoubt || l.ended == nil && how == halfStopped:
			m.fire(w)
			w.latest = start + w.delay
		case l.ended == nil:
			m.reach("a will waits through an outage", true)
			left := l.session.interval
			if left == 0 && !m.clustered() { // the delay applies to clean sessions too
				left = never
			} else if how == stopped {
				left = max(m.after(left)-start, 0)
			}
			w.due = start + min(w.delay, left)
		}
	}
}
