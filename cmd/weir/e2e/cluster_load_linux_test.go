package e2e

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"regexp"
	"sync"
	"sync/atomic"
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// loadedCluster is a cluster with publishers and subscribers of numbered messages. A client that loses its connection
// reconnects to a random node.
type loadedCluster struct {
	*cluster
	feeds       []*feed
	subscribers []*subscriber
	interval    time.Duration
	// targets has each node's current address, and a context whose end disconnects the clients of that node.
	targets [3]atomic.Pointer[nodeTarget]

	confirmed  []atomic.Int64 // by feed
	finishing  atomic.Bool
	publishers sync.WaitGroup
	receivers  sync.WaitGroup
	stop       context.CancelFunc
}

type nodeTarget struct {
	address           string
	ctx               context.Context //nolint:containedctx // see loadedCluster.targets
	disconnectClients context.CancelFunc
}

// nodeUnavailable matches the packets that a client gets from a node that is stopping, or is cut off from the cluster.
var nodeUnavailable = regexp.MustCompile(`got (DISCONNECT 0x(8B|9C)|CONNACK 0x(88|03))`)

func (c *cluster) startLoad() *loadedCluster { return c.startLoadEvery(50 * time.Millisecond) }

// startLoadEvery starts a load in which each feed sends five messages in each interval.
func (c *cluster) startLoadEvery(interval time.Duration) *loadedCluster {
	f := &loadedCluster{cluster: c, feeds: newFeeds(1, 2), interval: interval}
	f.confirmed = make([]atomic.Int64, len(f.feeds))
	group := newDeliveries("$share/g/t/+/+", f.feeds)
	f.subscribers = []*subscriber{
		newSubscriber(identity{id: "direct", version: mqtt.V5}, newDeliveries("t/#", f.feeds)),
		newSubscriber(identity{id: "direct3", version: mqtt.V311}, newDeliveries("t/#", f.feeds)),
		newSubscriber(identity{id: "member", version: mqtt.V5}, group),
		newSubscriber(identity{id: "member3", version: mqtt.V311}, group),
	}
	ctx, stop := context.WithCancel(context.Background())
	f.stop = stop
	c.t.Cleanup(f.stopClients)
	for i := range c.nodes {
		f.updateTarget(i)
	}
	for i, sub := range f.subscribers {
		Must(c.t, f.withConnection(ctx, &sub.identity, i%3, sub.subscribe))
		f.receivers.Go(func() {
			f.keepReconnecting(ctx, &sub.identity, i%3, func(conn *Client) (err error) {
				for err == nil {
					err = sub.receive(conn)
					if sub.deliveries == group && outOfOrder.MatchString(fmt.Sprint(err)) {
						err = nil
					}
				}
				return err
			})
		})
	}
	for i, pub := range f.feeds {
		f.publishers.Go(func() {
			f.keepReconnecting(ctx, &pub.identity, i%3, func(conn *Client) error { return f.publish(pub, conn) })
		})
	}
	return f
}

// outOfOrder matches the error for a message out of order. A shared subscription's messages may be reordered when they
// pass between nodes.
var outOfOrder = regexp.MustCompile(`^message \d+ of feed \d+ came after`)

// updateTarget records a node's current address. The clients at that node disconnect and choose a node again.
func (f *loadedCluster) updateTarget(i int) {
	r := &nodeTarget{address: f.nodes[i].Addr}
	r.ctx, r.disconnectClients = context.WithCancel(context.Background())
	if old := f.targets[i].Swap(r); old != nil {
		old.disconnectClients()
	}
}

// reconnectAll makes every client disconnect and choose a node again.
func (f *loadedCluster) reconnectAll() {
	for i := range f.nodes {
		f.updateTarget(i)
	}
}

func (f *loadedCluster) publish(pub *feed, c *Client) error {
	pace := time.NewTicker(f.interval)
	defer pace.Stop()
	pub.resend(c)
	for ; ; <-pace.C {
		last := f.finishing.Load()
		pub.send(c, 5)
		if len(pub.pending) > 0 {
			if err := pub.flush(c); err != nil {
				return err
			}
		}
		f.confirmed[pub.index].Add(1)
		if last {
			return nil
		}
	}
}

func (f *loadedCluster) withConnection(ctx context.Context, p *identity, node int, use func(*Client) error) error {
	r := f.targets[node].Load()
	conn, err := new(net.Dialer).DialContext(r.ctx, "tcp", r.address)
	if err != nil {
		return connectionError{err}
	}
	c := Borrow(f.t, conn, p.version)
	defer c.Cut()
	defer context.AfterFunc(ctx, c.Cut)()
	defer context.AfterFunc(r.ctx, c.Cut)()
	if err := p.connect(c); err != nil {
		return err
	}
	return use(c)
}

func (f *loadedCluster) keepReconnecting(ctx context.Context, p *identity, node int, use func(*Client) error) {
	for ; ctx.Err() == nil; node = rand.IntN(3) {
		switch err := f.withConnection(ctx, p, node, use); {
		case err == nil:
			return
		case !errors.As(err, new(connectionError)) && !nodeUnavailable.MatchString(err.Error()):
			f.t.Errorf("%s: %v", p.id, err)
			return
		}
		time.Sleep(50 * time.Millisecond)
	}
}

func (f *loadedCluster) awaitRecovery(what string, since time.Time) {
	f.t.Helper()
	f.awaitProgress(what)
	f.t.Logf("all clients went on %v after %s", time.Since(since).Round(100*time.Millisecond), what)
}

// awaitProgress waits until every publisher has had new messages acknowledged, and every subscription has got them.
func (f *loadedCluster) awaitProgress(what string) {
	f.t.Helper()
	for i, pub := range f.feeds {
		goal := f.confirmed[i].Load() + 2
		Eventually(f.t, pub.id+" goes on after "+what, func() bool { return f.confirmed[i].Load() >= goal || f.t.Failed() })
	}
	for _, sub := range f.subscribers {
		goal := int(f.feeds[0].next.Load())
		Eventually(f.t, sub.id+" goes on after "+what, func() bool {
			sub.mu.Lock()
			defer sub.mu.Unlock()
			return sub.next[0] >= goal || f.t.Failed()
		})
	}
	if f.t.Failed() {
		f.t.FailNow()
	}
}

// finish checks that every message has reached every subscription.
func (f *loadedCluster) finish() {
	f.t.Helper()
	f.finishing.Store(true)
	f.publishers.Wait()
	Must(f.t, catchUp(f.subscribers, f.t.Failed))
	f.stopClients()
}

func (f *loadedCluster) stopClients() {
	f.stop()
	f.publishers.Wait()
	f.receivers.Wait()
}
