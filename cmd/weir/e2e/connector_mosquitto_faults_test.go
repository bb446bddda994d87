//go:build mosquitto

package e2e

import (
	"os"
	"testing"
)

// Mosquitto is never killed, since it acknowledges messages that it has only in memory. Its own feeds use only
// QoS 1, because Mosquitto 2.0.11 does not always deliver their QoS 2 messages in order, even to its own subscribers.
func TestBridgeToMosquittoUnderFaults(t *testing.T) {
	t.Parallel()
	hub := startMosquitto(t, "max_queued_messages 0", "max_inflight_messages 100")
	link := startProxy(t, hub.address)
	edge := startWeir(t, bridgeSection("tcp://"+link.address, shortKeepAlive, routeSection("both", "t/#", 2)))
	edge.awaitConnectorLines(1, "hub", logUp)
	l := newConnectorLoad(t)
	l.publishAt([]endpoint{edge.endpoint}, 1, 2)
	l.publishAt([]endpoint{hub.endpoint}, 1)
	l.subscribeAt([]endpoint{edge.endpoint})
	l.subscribeAt([]endpoint{hub.endpoint})
	l.injectFaults(link, killWeir(edge), l.pauseProcess(func() *os.Process { return hub.cmd.Process }))
	awaitBacklog(edge.Server, "hub", 0)
	edge.expectParked()
}
