package broker

import (
	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/bridgemark"
)

// A bridge is a client that passes messages on to another broker, and says so in its CONNECT. In MQTT 3.x it sets the top bit
// of the protocol level. In MQTT 5, a bridge of Weir has the user property of package bridgemark. A durable consumer counts
// as a bridge too.

func (c *conn) recognizeBridge(p *mqtt.Connect) {
	if c.listener.Consumers {
		c.link.ServeConsumer()
	}
	if p.Bridge || c.listener.Consumers || bridgemark.In(p.Properties) {
		c.ensureExtra().bridge = true
	}
}

func (c *conn) isBridge() bool { return c.extra != nil && c.extra.bridge }

// adaptToBridge changes a subscription that a bridge has asked for. Unless it is shared, the caller holds the client's mutex.
func (c *conn) adaptToBridge(sub *store.Subscription, shared bool) {
	switch node := c.w.b.node; {
	case c.link.Version != mqtt.V5: // the bridge could not ask for the options that prevent an echo and keep the retain flag
		sub.NoLocal, sub.RetainAsPublished = !shared, true // [MQTT-3.8.3-4]
	case shared:
	case c.listener.Consumers:
		sub.QoS0 = c.client.consumer().qos0
	case sub.QoS > 0 && c.client.queue != 0 && (node == nil || node.Require(cluster.FeatureConsumers) == nil):
		sub.QoS0 = store.StoreRetainedQoS0
	}
}

// canRefuseAlone reports whether a QoS 1 or 2 message can be refused while the connection goes on. MQTT 3.x has no packet for
// that. A bridge sends the message again if the cause is temporary, and its later messages must not overtake it.
func (c *conn) canRefuseAlone(temporary bool) bool {
	return c.link.Version == mqtt.V5 && (!temporary || !c.isBridge())
}
