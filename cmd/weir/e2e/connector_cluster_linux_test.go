package e2e

import (
	"slices"
	"strings"
	"testing"

	. "github.com/weirmq/weir/internal/mqtttest"
)

// connectorCluster is three nodes that have the same config file, with one connector.
type connectorCluster struct {
	*cluster
	connector string
	brokers   []*weirBroker
	endpoints []endpoint
}

func startConnectorCluster(t *testing.T, connector, config string) *connectorCluster {
	c := &connectorCluster{cluster: newCluster(t), connector: connector}
	for _, node := range c.nodes {
		w := configure(t, node, config)
		c.brokers, c.endpoints = append(c.brokers, w), append(c.endpoints, w.endpoint)
	}
	c.start()
	return c
}

// isRunning reports whether the last thing that a node has logged about the connector's state is that it is up.
func (c *connectorCluster) isRunning(w *weirBroker) bool {
	log := w.Log()
	last := func(message string) int { return strings.LastIndex(log, `"msg":"`+message+`"`) }
	return last(logUp) > max(last(logDown), last("listening")) && w.Cmd.ProcessState == nil
}

// runner waits until exactly one node runs the connector, and returns that node.
func (c *connectorCluster) runner() *weirBroker {
	c.t.Helper()
	var running []*weirBroker
	Eventually(c.t, "exactly one node runs the connector", func() bool {
		running = slices.DeleteFunc(slices.Clone(c.brokers), func(w *weirBroker) bool { return !c.isRunning(w) })
		return len(running) == 1
	})
	return running[0]
}

// killRunner kills the node that runs the connector while messages cross the link, and then finishes the load. The node returns
// only after another has taken over. A long run repeats that.
func (c *connectorCluster) killRunner(l *connectorLoad, link *linkProxy) {
	c.t.Helper()
	for kills := 0; kills <= *faultCount/20 && !c.t.Failed(); kills++ {
		c.awaitHealthy()
		l.awaitTraffic(link)
		killed := c.runner()
		l.awaitTraffic(link)
		killed.Kill()
		c.runner()
		l.awaitTraffic(link)
		killed.Start()
	}
	l.finish()
	awaitBacklog(c.runner().Server, c.connector, 0)
	for _, w := range c.brokers {
		w.expectParked()
	}
}

func TestAnotherNodeTakesOverABridge(t *testing.T) {
	t.Parallel()
	hub := startWeir(t, "")
	link := startProxy(t, hub.address)
	c := startConnectorCluster(t, "hub", bridgeSection("tcp://"+link.address, routeSection("both", "t/#", 2)))
	c.runner()
	c.killRunner(loadBothSides(t, c.endpoints, hub.endpoint), link)
}
