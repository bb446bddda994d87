package e2e

import (
	"testing"
)

// A subscriber at each broker gets the messages of both brokers, so it would also report an echo at QoS 2.
func TestBridgeUnderFaults(t *testing.T) {
	t.Parallel()
	for _, protocol := range []string{"5", "3.1.1"} {
		t.Run(protocol, func(t *testing.T) {
			t.Parallel()
			hub := startWeir(t, "")
			link := startProxy(t, hub.address)
			edge := startWeir(t, bridgeSection("tcp://"+link.address, keyLine("protocol", protocol), shortKeepAlive, routeSection("both", "t/#", 2)))
			edge.awaitConnectorLines(1, "hub", logUp)
			l := loadBothSides(t, []endpoint{edge.endpoint}, hub.endpoint)
			l.injectFaults(link, killWeir(edge), killWeir(hub), l.pauseProcess(hub.process), l.pauseProcess(edge.process))
			awaitBacklog(edge.Server, "hub", 0)
			edge.expectParked()
		})
	}
}

// loadBothSides starts feeds at QoS 1 and 2, and a subscriber, on each side of a bridge.
func loadBothSides(t *testing.T, edge []endpoint, hub endpoint) *connectorLoad {
	l := newConnectorLoad(t)
	l.publishAt(edge, 1, 2)
	l.publishAt([]endpoint{hub}, 1, 2)
	l.subscribeAt(edge)
	l.subscribeAt([]endpoint{hub})
	return l
}
