package bridge

import (
	"github.com/weirmq/weir/core"
)

// Some brokers, Mosquitto among them, pass on a QoS 2 message only when its PUBREL arrives. A later message at a lower QoS would
// overtake it. So such a message waits until the PUBREL is written, if it has the same publisher, or is retained on the same topic.

// unreleased has the QoS 2 messages that have been sent, and whose PUBREL has not.
type unreleased struct {
	byPacketID map[uint16]*core.Delivery
	// byPublisher counts them all, and byTopic the retained ones.
	byPublisher, byTopic map[string]int
}

func newUnreleased() unreleased {
	return unreleased{map[uint16]*core.Delivery{}, map[string]int{}, map[string]int{}}
}

func (u *unreleased) add(d *core.Delivery) {
	u.byPacketID[d.PacketID] = d
	u.byPublisher[d.ClientID]++
	if d.Retain {
		u.byTopic[d.Topic]++
	}
}

// remove does nothing for a packet id that has not been added.
func (u *unreleased) remove(packetID uint16) {
	d := u.byPacketID[packetID]
	if d == nil {
		return
	}
	delete(u.byPacketID, packetID)
	decrement(u.byPublisher, d.ClientID)
	if d.Retain {
		decrement(u.byTopic, d.Topic)
	}
}

func decrement(counts map[string]int, key string) {
	if counts[key]--; counts[key] == 0 {
		delete(counts, key)
	}
}

// precedes reports whether one of the messages has to arrive before d.
func (u *unreleased) precedes(d *core.Delivery) bool {
	return len(u.byPacketID) > 0 && (u.byPublisher[d.ClientID] > 0 || d.Retain && u.byTopic[d.Topic] > 0)
}
