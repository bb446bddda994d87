package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/adminapi"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// cluster is three nodes, each a process with its own loopback address. The nodes reach each other only through the
// test's proxies, so the test can cut a link.
type cluster struct {
	t      *testing.T
	nodes  [3]*Server
	peers  []string // the addresses of the proxies
	secret string
	// cut[a][b] is true while the link between two nodes is cut. The proxy then holds back all bytes but closes nothing,
	// as when a network fails.
	cut     [3][3]atomic.Bool
	servers sync.Map // maps a NATS server's id to the index of its node
}

func (c *cluster) setLinksCut(cut bool, node int, from ...int) {
	for _, other := range from {
		c.cut[node][other].Store(cut)
		c.cut[other][node].Store(cut)
	}
}

func nodeName(i int) string { return fmt.Sprint("node", i) }

func startCluster(t *testing.T, args ...string) *cluster {
	t.Helper()
	return newCluster(t, args...).start()
}

// newCluster returns a cluster whose nodes are not started yet.
func newCluster(t *testing.T, args ...string) *cluster {
	t.Helper()
	c := &cluster{t: t, secret: WriteFile(t, filepath.Join(t.TempDir(), "secret"), "a secret for tests\n")}
	var listen [3]string
	for i := range c.nodes {
		listen[i] = FreeAddress(t)
		c.peers = append(c.peers, c.proxy(i, listen[i]))
	}
	for i := range c.nodes {
		own := []string{"--io", Drivers[i%len(Drivers)]}
		if i > 0 { // node 0 has to find out for itself which peer address is its own
			own = append(own, "--cluster-advertise", c.peers[i])
		}
		c.nodes[i] = NewServer(t, slices.Concat(c.flags(nodeName(i), listen[i], c.secret), own, args)...)
	}
	return c
}

func (c *cluster) start() *cluster {
	c.t.Helper()
	for _, node := range c.nodes {
		node.Start()
	}
	c.awaitHealthy()
	return c
}

func (c *cluster) flags(name, listen, secret string) []string {
	return []string{"--node-name", name, "--cluster-listen", listen, "--cluster-peers", strings.Join(c.peers, ","), "--cluster-secret-file", secret}
}

// awaitHealthy waits until each node reports three serving members and three current copies of the journal.
func (c *cluster) awaitHealthy() {
	c.t.Helper()
	for _, node := range c.nodes {
		complete := func() bool {
			s := node.ClusterStatus()
			return currentCopies(s) == 3 && len(s.Members) == 3 && !slices.ContainsFunc(s.Members, func(m adminapi.Member) bool { return m.State != adminapi.MemberServing })
		}
		for tries := 1; !Within(complete); tries++ {
			if tries == 3 { // NATS may need more than one election
				c.t.Fatalf("the cluster does not become healthy: %+v", node.ClusterStatus())
			}
		}
	}
}

func currentCopies(s adminapi.Cluster) int {
	return len(slices.DeleteFunc(s.Copies, func(c adminapi.JournalCopy) bool { return !c.Current }))
}

func (c *cluster) leader() int {
	c.t.Helper()
	c.awaitHealthy()
	leader := c.nodes[0].ClusterStatus().Leader
	return max(slices.Index([]string{nodeName(0), nodeName(1), nodeName(2)}, leader), 0)
}

// proxy starts a TCP proxy in front of a node, and returns its address.
func (c *cluster) proxy(node int, to string) string {
	ln, err := net.Listen("tcp", "127.0.0.1:0")
	Must(c.t, err)
	var running sync.WaitGroup
	ctx, cancel := context.WithCancel(context.Background())
	running.Go(func() {
		for in, err := ln.Accept(); err == nil; in, err = ln.Accept() {
			running.Go(func() { c.forward(ctx, in, node, to) })
		}
	})
	c.t.Cleanup(func() {
		cancel()
		_ = ln.Close()
		running.Wait()
	})
	return ln.Addr().String()
}

// These tell a proxy which node has dialed it. A NATS server sends its id and name in the INFO to each caller, and gives
// its id as the name in the CONNECT when it dials another server.
var natsInfo, natsConnect = regexp.MustCompile(`^INFO {"server_id":"(\w+)","server_name":"(\w+)"`), regexp.MustCompile(`^CONNECT {.*"name":"(\w+)"`)

func (c *cluster) forward(ctx context.Context, in net.Conn, node int, to string) {
	defer in.Close()
	out, err := net.Dial("tcp", to)
	if err != nil {
		return
	}
	end := func() { _, _ = in.Close(), out.Close() }
	defer context.AfterFunc(ctx, end)()
	var caller atomic.Value
	inspect := func(p []byte, fromCaller bool) {
		if id := natsConnect.FindSubmatch(p); fromCaller && id != nil {
			caller.CompareAndSwap(nil, string(id[1]))
		} else if id := natsInfo.FindSubmatch(p); !fromCaller && id != nil && string(id[2]) == nodeName(node) {
			c.servers.Store(string(id[1]), node)
		}
		from := node // until the caller is known
		if known, ok := c.servers.Load(caller.Load()); ok {
			from, _ = known.(int)
		}
		for c.cut[node][from].Load() && ctx.Err() == nil {
			time.Sleep(10 * time.Millisecond)
		}
	}
	var both sync.WaitGroup
	for _, ends := range [][2]net.Conn{{in, out}, {out, in}} {
		both.Go(func() {
			_, _ = io.Copy(ends[1], readerFunc(func(p []byte) (int, error) {
				n, err := ends[0].Read(p)
				inspect(p[:n], ends[0] == in)
				return n, err
			}))
			end()
		})
	}
	both.Wait()
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }
