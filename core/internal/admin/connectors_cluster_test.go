package admin_test

import (
	"errors"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/internal/broker"
	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/cluster/clustertest"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/consumertest"
	"github.com/weirmq/weir/internal/mqtttest"
)

// node makes a broker a member of an in-memory cluster.
type node struct {
	name string
	link cluster.Transport
}

func (n node) Apply(opts *broker.Options) error {
	opts.Cluster = &cluster.Config{Name: n.name, JournalSize: 256 << 20, Logger: opts.Logger}
	opts.Connect = func() (cluster.Transport, error) { return n.link, nil }
	return nil
}

func startNode(t *testing.T, name string, link cluster.Transport) *world {
	t.Helper()
	w := start(t, setup{Config: core.Config{Cluster: node{name, link}}})
	mqtttest.Eventually(t, "the node has joined", func() bool { return w.broker.Ready() == nil })
	return w
}

func TestAnyNodeHandlesAConnector(t *testing.T) {
	network := new(clustertest.Network)
	owner, standby := startNode(t, "a", network.Link()), startNode(t, "b", network.Link())
	db := owner.connector("db")
	db.Park("db/1", "x", "refused")
	waiting, err := standby.broker.Consume(consumertest.Config("db"))
	must(t, err)
	defer waiting.Close()
	must(t, waiting.Declared(t.Context()))

	same(t, "connectors", standby.connectors(), "db up backlog=0 parked=1")
	same(t, "node", fetch[adminapi.ConnectorList](standby, "GET /api/v1/connectors").Connectors[0].Node, "a")
	owner.serves(`weir_connector_up{connector="db"} 1`, `weir_connector_parked_messages{connector="db"} 1`)
	standby.servesNo("weir_connector_")
	waiting.Report(errors.New("cannot start"))
	standby.serves(`weir_connector_up{connector="db"} 0`)
	standby.servesNo("weir_connector_backlog")

	same(t, "retried", fetch[adminapi.ParkedCount](standby, "POST /api/v1/connector/parked/retry?name=db&number=all").Count, 1)
	same(t, "the retried message", db.AckNext(), "x")
	db.Close()
	owner.refused(409, "DELETE /api/v1/connector?name=db", "", "node b has the connector")
	waiting.Close()
	standby.expect(204, "DELETE /api/v1/connector?name=db", "")
	same(t, "connectors", owner.connectors(), "")
}

func TestANodeOutOfItsClusterListsNoConnectors(t *testing.T) {
	link := new(clustertest.Network).Link()
	link.Cut(true)
	w := start(t, setup{Config: core.Config{Cluster: node{"a", link}}})
	w.refused(503, "GET /api/v1/connectors", "", "not in touch with its cluster")
}

// noise returns random ASCII without the characters that are special in a topic. JSON escapes many of its characters, so even after
// compression it takes more room between nodes than on disk.
func noise(size int) string {
	text := make([]byte, size)
	for i := range text {
		text[i] = byte(1 + rand.N(127))
	}
	return strings.NewReplacer("#", "<", "+", ">", "/", "&").Replace(string(text))
}

func TestTheLargestParkedMessagesFitAReplyBetweenNodes(t *testing.T) {
	network := new(clustertest.Network)
	owner, other := startNode(t, "a", network.Link()), startNode(t, "b", network.Link())
	db := owner.connector("db")
	publisher, payload := owner.connect(noise(65535)), noise(64<<10)
	if !testing.Short() { // the race detector is slow with large messages
		payload = strings.Repeat(payload, 254) // nearly 16 MiB
	}
	// The worst case is a page that small messages nearly fill before the large one is added. These nearly fill 256 and 512 KiB.
	for _, small := range []int{4, 8} {
		for range small {
			db.Park("db/1", noise(62<<10), noise(1000))
		}
		publisher.Publish("db/"+noise(65000), payload, 1)
		db.ParkNext(noise(1000))
		all := other.parked("db", "max_payload", "65536")
		same(t, "parked", len(all), small+1)
		same(t, "the last payload", len(all[small].Payload.Payload), 65536)
		other.expect(200, "DELETE /api/v1/connector/parked?name=db&number=all", "")
	}
}
