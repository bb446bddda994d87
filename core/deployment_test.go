package core_test

import (
	"fmt"
	"log/slog"
	"runtime"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/internal/broker"
	"github.com/weirmq/weir/core/internal/clientadmin"
	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/cluster/clustertest"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/netio/memory"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// deployment is the fixture for the tests of durable consumers: a single broker or a cluster of three nodes, all in memory.
// It runs in a synctest bubble, so waiting takes no real time, and a goroutine that is left behind fails the test.
//
// Unless a test says otherwise, consumers run at the first node, and clients and operators use the last.
type deployment struct {
	*testing.T
	nodes []*node
	log   clustertest.Network
	// These settings apply from the next start of a node.
	limits      core.Limits
	hooks       *hook.Hooks
	journalSize int64
}

// node is one broker of a deployment. Broker is nil while the node is down.
type node struct {
	*core.Broker
	disk   *disk
	driver *memory.Driver
	// link is nil for a single broker.
	link         *clustertest.Link
	startsCutOff bool
}

// disk is a file system in memory that can fill up and lose power.
type disk struct {
	*vfs.MemFS
	full atomic.Bool
}

func (d *disk) GetDiskUsage(string) (vfs.DiskUsage, error) {
	if d.full.Load() {
		return vfs.DiskUsage{}, nil
	}
	return vfs.DiskUsage{AvailBytes: 1 << 40}, nil
}

const heartbeat = time.Second

// inBubble runs a test on a deployment whose nodes have not been started. Such a test must not be parallel.
func inBubble(t *testing.T, size int, test func(*deployment)) {
	t.Helper()
	// Pebble keeps channels in sync.Pools, and a channel must not enter or leave a bubble. Two collections empty the pools.
	emptyPools := func() { runtime.GC(); runtime.GC() }
	emptyPools()
	defer emptyPools()
	synctest.Test(t, func(t *testing.T) {
		d := &deployment{T: t, limits: core.DefaultLimits(), journalSize: 1 << 30}
		d.log.Repeat = true
		for range size {
			d.nodes = append(d.nodes, &node{disk: &disk{MemFS: vfs.NewCrashableMem()}})
		}
		defer d.stop()
		test(d)
	})
}

// onCluster runs a test on a running cluster.
func onCluster(t *testing.T, test func(*deployment)) {
	t.Helper()
	inBubble(t, 3, func(d *deployment) { d.start(); test(d) })
}

// onBoth runs a test on a single broker and on a cluster, which are started after the calls of setup.
func onBoth(t *testing.T, test func(*deployment), setup ...func(*deployment)) {
	t.Helper()
	for name, size := range map[string]int{"single": 1, "cluster": 3} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, size, func(d *deployment) {
				for _, f := range setup {
					f(d)
				}
				d.start()
				test(d)
			})
		})
	}
}

func (d *deployment) must(err error) {
	d.Helper()
	must(d.T, err)
}

// adjustOptions implements core.Cluster, which is the one way for a test to reach the broker's internal options.
type adjustOptions func(*broker.Options)

func (f adjustOptions) Apply(opts *broker.Options) error { f(opts); return nil }

func (d *deployment) startNode(i int) {
	d.Helper()
	n := d.nodes[i]
	n.driver = memory.New(1)
	logger := slog.New(slog.DiscardHandler)
	var chain *plugins.Chain
	if d.hooks != nil {
		chain = plugins.NewChain(logger)
		d.Cleanup(chain.Close)
		d.must(chain.Set(plugins.Link{Name: "test", Plugin: plugins.Native(*d.hooks, plugins.NativeOptions{Inline: ^hook.Events})}))
	}
	b, err := core.New(core.Config{
		DataDir: "/data", Driver: n.driver, Limits: &d.limits, Plugins: chain, Logger: logger,
		Cluster: adjustOptions(func(opts *broker.Options) {
			opts.Store.FS = n.disk
			if len(d.nodes) > 1 {
				opts.Cluster = &cluster.Config{
					Name: fmt.Sprint("n", i), JournalSize: d.journalSize, Heartbeat: heartbeat, LeaveTime: heartbeat, Logger: opts.Logger,
				}
				link := d.log.Link()
				link.Cut(n.startsCutOff)
				n.link, opts.Connect = link, func() (cluster.Transport, error) { return link, nil }
			}
		}),
	})
	d.must(err)
	n.Broker = b
	_, err = b.Listen("devices")
	d.must(err)
}

// start starts the nodes that are down, and waits until all are ready.
func (d *deployment) start() {
	d.Helper()
	for i, n := range d.nodes {
		if n.Broker == nil {
			d.startNode(i)
		}
	}
	for i, n := range d.nodes {
		d.eventually(fmt.Sprint("node ", i, " is ready"), func() bool { return n.Ready() == nil })
	}
	synctest.Wait()
}

func (d *deployment) stop() {
	d.Helper()
	for _, n := range d.nodes {
		if n.Broker != nil {
			if err := n.Close(); err != nil {
				d.Error(err)
			}
			n.Broker = nil
		}
	}
}

func (d *deployment) restart() {
	d.Helper()
	d.stop()
	d.start()
}

// kill cuts the power of some nodes, which lose what they have not synced.
func (d *deployment) kill(nodes ...*node) {
	d.Helper()
	var survivors []*disk
	for _, n := range nodes {
		if n.link != nil {
			n.link.Cut(true)
		}
		survivors = append(survivors, &disk{MemFS: n.disk.CrashClone(vfs.CrashCloneCfg{})})
	}
	for i, n := range nodes {
		d.must(n.Close())
		n.Broker, n.disk = nil, survivors[i]
	}
}

// crash cuts the power of all nodes, and starts them again.
func (d *deployment) crash() {
	d.Helper()
	d.kill(d.nodes...)
	d.start()
}

// settle lets a second pass, in which the nodes commit what needs no fsync of its own, and look at their disks' free space.
func (d *deployment) settle() {
	time.Sleep(time.Second + time.Millisecond)
	synctest.Wait()
}

func (d *deployment) eventually(what string, done func() bool) {
	d.Helper()
	mqtttest.Eventually(d.T, what, done)
}

func (d *deployment) first() *node { return d.nodes[0] }
func (d *deployment) last() *node  { return d.nodes[len(d.nodes)-1] }

func (d *deployment) operator() clientadmin.Service { return d.last().Engine().ClientAdmin() }

// sendConnect opens an MQTT 5 connection to a node, and does not wait for the CONNACK.
func (d *deployment) sendConnect(n *node, id string, options ...mqtttest.Option) *mqtttest.Client {
	d.Helper()
	conn, err := n.driver.Dial("devices")
	d.must(err)
	c := mqtttest.Wrap(d.T, conn, mqtt.V5)
	c.Send(mqtttest.Raw(mqtttest.NewConnect(id, options...).Append(nil)))
	return c
}

func (d *deployment) connect(id string, options ...mqtttest.Option) *mqtttest.Client {
	d.Helper()
	c := d.sendConnect(d.last(), id, options...)
	c.Expect("CONNACK 0x00")
	return c
}

// publish has a new client publish one message for each payload, and waits until all have been routed.
func (d *deployment) publish(topic string, qos mqtt.QoS, payloads ...string) {
	d.Helper()
	c := d.connect("device")
	for _, payload := range payloads {
		c.Publish(topic, payload, qos)
	}
	c.Disconnect()
}
