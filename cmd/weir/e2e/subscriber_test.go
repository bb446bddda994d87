package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"sync"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// feedMessage names a message of a feed.
type feedMessage struct{ feed, number int }

func (m feedMessage) String() string { return fmt.Sprintf("message %d of feed %d", m.number, m.feed) }

// maxAhead limits how many later messages the members of a shared subscription may receive while an earlier message is
// missing.
const maxAhead = 100_000

// deliveries records the messages of the feeds that a subscription has received. The members of a shared subscription
// share one record.
type deliveries struct {
	filter string
	feeds  []*feed // the feeds that the filter matches

	mu      sync.Mutex
	next    map[int]int          // by feed: the lowest number that has not arrived
	ahead   map[feedMessage]bool // later messages that have arrived, in a shared subscription
	repeats int                  // duplicates at QoS 1
}

func newDeliveries(filter string, feeds []*feed) *deliveries {
	return &deliveries{filter: filter, feeds: feeds, next: map[int]int{}, ahead: map[feedMessage]bool{}}
}

// record notes that a message has arrived. It checks that no message is skipped, and that only QoS 1 messages arrive
// twice.
func (a *deliveries) record(m feedMessage, qos mqtt.QoS) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	_, _, shared := mqtt.SplitShared(a.filter)
	missing := feedMessage{m.feed, a.next[m.feed]}
	switch again := m.number < missing.number || a.ahead[m]; {
	case again && qos != 1:
		return fmt.Errorf("%v came twice at QoS %d", m, qos)
	case again:
		a.repeats++
		return nil
	case m != missing && (!shared || len(a.ahead) >= maxAhead):
		a.next[m.feed] = m.number + 1
		return fmt.Errorf("%w: %v, for the next to come was %d", errLost, missing, m.number)
	}
	a.ahead[m] = true
	for ; a.ahead[missing]; missing.number++ {
		delete(a.ahead, missing)
	}
	a.next[m.feed] = missing.number
	return nil
}

// firstMissing returns a message that was sent and has not arrived.
func (a *deliveries) firstMissing() (m feedMessage, some bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, f := range a.feeds {
		if int64(a.next[f.index]) < f.next.Load() {
			return feedMessage{f.index, a.next[f.index]}, true
		}
	}
	return m, false
}

// subscriber subscribes to feeds. It keeps the client's session state across connections.
type subscriber struct {
	identity
	*deliveries
	unreleased map[uint16]feedMessage // at QoS 2, until the PUBREL
	latest     map[int]int            // by feed: the last number at QoS 2
}

func newSubscriber(who identity, a *deliveries) *subscriber {
	return &subscriber{identity: who, deliveries: a, unreleased: map[uint16]feedMessage{}, latest: map[int]int{}}
}

func subscribePacket(filter string, qos mqtt.QoS) *mqtt.Subscribe {
	return &mqtt.Subscribe{ID: 1, Subscriptions: []mqtt.Subscription{{Filter: filter, QoS: qos}}}
}

func (f *subscriber) subscribe(c *mqtttest.Client) error {
	return exchange(c, subscribePacket(f.filter, 2), "SUBACK 0x02")
}

// receive reads a packet, checks it and answers it.
func (f *subscriber) receive(c *mqtttest.Client) error {
	p, err := nextPacket(c)
	switch {
	case err != nil:
		return err
	case p.Type == mqtt.PUBREL:
		delete(f.unreleased, p.ID)
		_ = c.TrySend(&mqtt.Ack{Type: mqtt.PUBCOMP, ID: p.ID})
		return nil
	case p.Type != mqtt.PUBLISH:
		return errors.New("got " + p.Text)
	}
	m, err := parseFeedMessage(&p)
	if err != nil {
		return err
	}
	switch p.Publish.QoS {
	case 0:
		if !f.clean { // QoS 0 messages are not queued while a persistent session is offline
			return nil
		}
	case 1:
		_ = c.TrySend(&mqtt.Ack{Type: mqtt.PUBACK, ID: p.ID})
	case 2:
		_ = c.TrySend(&mqtt.Ack{Type: mqtt.PUBREC, ID: p.ID})
		return f.receiveQoS2(m, &p.Publish)
	}
	return f.record(m, p.Publish.QoS)
}

func (f *subscriber) receiveQoS2(m feedMessage, p *mqtt.Publish) error {
	if held, again := f.unreleased[p.ID]; again {
		if held != m || !p.Dup {
			return fmt.Errorf("%v came with DUP %t under id %d, which %v holds", m, p.Dup, p.ID, held)
		}
		return nil
	}
	latest := f.latest[m.feed]
	f.unreleased[p.ID], f.latest[m.feed] = m, m.number
	if err := f.record(m, 2); err != nil || m.number >= latest {
		return err
	}
	return fmt.Errorf("%v came after %d", m, latest)
}

// parseFeedMessage identifies a message, and checks that it is exactly as its feed sent it.
func parseFeedMessage(p *mqtttest.Packet) (m feedMessage, err error) {
	var qos mqtt.QoS
	payload := p.Publish.Payload
	_, err = fmt.Sscanf(fmt.Sprintf("%s %s", p.Publish.Topic, payload[:min(len(payload), 20)]), "t/%d/%d %d", &qos, &m.feed, &m.number)
	if err != nil || qos != p.Publish.QoS || p.Publish.Retain || !bytes.Equal(payload, numberedPayload(m.feed, m.number)) {
		return m, fmt.Errorf("no feed has sent %s", p.Text)
	}
	return m, nil
}

// catchUp waits until every subscriber has all the messages of the feeds, which must have stopped. It gives up if nothing
// arrives for a long time, or when failed returns true.
func catchUp(subscribers []*subscriber, failed func() bool) error {
	for _, f := range subscribers {
		for m, some := f.firstMissing(); some && !failed(); m, some = f.firstMissing() {
			if !mqtttest.Within(func() bool { now, some := f.firstMissing(); return !some || now != m || failed() }) {
				return fmt.Errorf("%s has not received %v", f.id, m)
			}
		}
	}
	return nil
}
