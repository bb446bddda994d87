package broker

import (
	"github.com/weirmq/weir/core/mqtt"
)

// Another broker's bridge is a client that says so in its CONNECT. In MQTT 3.x it sets the top bit of the protocol level,
// and gets the subscription options that it could ask for in MQTT 5.

// adaptToBridge changes a subscription that a bridge has asked for, so that the bridge does not get its own messages back,
// and can tell which messages to retain.
func (c *conn) adaptToBridge(sub *mqtt.Subscription, shared bool) {
	if c.link.Version != mqtt.V5 {
		sub.NoLocal, sub.RetainAsPublished = !shared, true // [MQTT-3.8.3-4]
	}
}
