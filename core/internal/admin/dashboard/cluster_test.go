//go:build browser

package dashboard_test

import (
	"log/slog"
	"os"
	"testing"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/internal/broker"
	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/cluster/clustertest"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// node makes a broker a member of an in-memory cluster.
type node struct {
	name    string
	network *clustertest.Network
}

func (n node) Apply(opts *broker.Options) error {
	opts.Cluster = &cluster.Config{Name: n.name, JournalSize: 1 << 20, Logger: opts.Logger}
	opts.Connect = func() (cluster.Transport, error) { return n.network.Link(), nil }
	return nil
}

func TestACluster(t *testing.T) {
	b, network := signedIn(t, ""), new(clustertest.Network)

	b.check(b.broker.Close())
	token := b.token()
	b.dir, b.cluster = t.TempDir(), node{"here", network}
	b.check(os.WriteFile(b.tokenFile(), []byte(token), 0o600))
	b.start()
	other, err := core.New(core.Config{DataDir: t.TempDir(), Cluster: node{"there", network}, Logger: slog.New(slog.DiscardHandler)})
	b.check(err)
	t.Cleanup(func() { _ = other.Close() })
	b.see("tr", "here this nodeserving", "thereserving")
	b.see("main", "led by ", " on memory")

	address, err := other.Listen("127.0.0.1:0")
	b.check(err)
	b.listener = address.String()
	b.connect("afar", Persistent)
	b.open("clients")
	b.see("tr", "afar", "there")

	b.check(other.Close())
	b.open("")
	b.see("tr", "thereaway")
}
