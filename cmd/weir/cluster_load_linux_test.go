package main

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

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// fleet is publishers and subscribers of numbered messages, which go to any node whenever they lose one.
type fleet struct {
	*trio
	feeds     []*feed
	followers []*follower
	// reach has a node's address, and a context that ends when its clients give up on it.
	reach [3]atomic.Pointer[reach]

	confirmed  []atomic.Int64 // by feed
	finishing  atomic.Bool
	publishers sync.WaitGroup
	listeners  sync.WaitGroup
	stop       context.CancelFunc
}

type reach struct {
	address string
	ctx     context.Context //nolint:containedctx // see fleet
	giveUp  context.CancelFunc
}

// sentAway matches what a node that is stopping, or out of touch, tells a client.
var sentAway = regexp.MustCompile(`got (DISCONNECT 0x(8B|9C)|CONNACK 0x(88|03))`)

func (c *trio) load() *fleet {
	f := &fleet{trio: c, feeds: newFeeds(1, 2)}
	f.confirmed = make([]atomic.Int64, len(f.feeds))
	group := newAccount("$share/g/t/+/+", f.feeds)
	f.followers = []*follower{
		newFollower(party{id: "direct", version: mqtt.V5}, newAccount("t/#", f.feeds)),
		newFollower(party{id: "direct3", version: mqtt.V311}, newAccount("t/#", f.feeds)),
		newFollower(party{id: "member", version: mqtt.V5}, group),
		newFollower(party{id: "member3", version: mqtt.V311}, group),
	}
	ctx, stop := context.WithCancel(context.Background())
	f.stop = stop
	c.t.Cleanup(f.end)
	for i := range c.nodes {
		f.announce(i)
	}
	for i, sub := range f.followers {
		must(c.t, f.visit(ctx, &sub.party, i%3, sub.subscribe))
		f.listeners.Go(func() {
			f.roam(ctx, &sub.party, i%3, func(conn *Client) (err error) {
				for err == nil {
					if err = sub.take(conn); sub.account == group && overtaken.MatchString(fmt.Sprint(err)) {
						err = nil
					}
				}
				return err
			})
		})
	}
	for i, pub := range f.feeds {
		f.publishers.Go(func() { f.roam(ctx, &pub.party, i%3, func(conn *Client) error { return f.publish(pub, conn) }) })
	}
	return f
}

// overtaken matches a lapse of order, which a group's messages may have when they pass between nodes.
var overtaken = regexp.MustCompile(`^message \d+ of feed \d+ came after`)

// announce tells the clients where a node is now. Those that are there choose anew.
func (f *fleet) announce(i int) {
	r := &reach{address: f.nodes[i].addr}
	r.ctx, r.giveUp = context.WithCancel(context.Background())
	if old := f.reach[i].Swap(r); old != nil {
		old.giveUp()
	}
}

// scatter has every client choose a node anew.
func (f *fleet) scatter() {
	for i := range f.nodes {
		f.announce(i)
	}
}

func (f *fleet) publish(pub *feed, c *Client) error {
	pace := time.NewTicker(50 * time.Millisecond)
	defer pace.Stop()
	for pub.resend(c); ; <-pace.C {
		last := f.finishing.Load()
		if pub.send(c, 5); len(pub.pending) > 0 {
			if err := pub.flush(c); err != nil {
				return err
			}
		}
		if f.confirmed[pub.index].Add(1); last {
			return nil
		}
	}
}

func (f *fleet) visit(ctx context.Context, p *party, node int, use func(*Client) error) error {
	r := f.reach[node].Load()
	conn, err := new(net.Dialer).DialContext(r.ctx, "tcp", r.address)
	if err != nil {
		return brokenError{err}
	}
	c := Borrow(f.t, conn, p.version)
	defer c.Cut()
	defer context.AfterFunc(ctx, c.Cut)()
	defer context.AfterFunc(r.ctx, c.Cut)()
	if err := p.join(c); err != nil {
		return err
	}
	return use(c)
}

func (f *fleet) roam(ctx context.Context, p *party, node int, use func(*Client) error) {
	for ; ctx.Err() == nil; node = rand.IntN(3) {
		switch err := f.visit(ctx, p, node, use); {
		case err == nil:
			return
		case !errors.As(err, new(brokenError)) && !sentAway.MatchString(err.Error()):
			f.t.Errorf("%s: %v", p.id, err)
			return
		}
		time.Sleep(50 * time.Millisecond)
	}
}

func (f *fleet) movesOn(what string, since time.Time) {
	f.t.Helper()
	f.awaitProgress(what)
	f.t.Logf("all clients went on %v after %s", time.Since(since).Round(100*time.Millisecond), what)
}

// awaitProgress waits until every publisher has had new messages acknowledged, and every subscription has got them.
func (f *fleet) awaitProgress(what string) {
	f.t.Helper()
	for i, pub := range f.feeds {
		goal := f.confirmed[i].Load() + 2
		Eventually(f.t, pub.id+" goes on after "+what, func() bool { return f.confirmed[i].Load() >= goal || f.t.Failed() })
	}
	for _, sub := range f.followers {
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
func (f *fleet) finish() {
	f.t.Helper()
	f.finishing.Store(true)
	f.publishers.Wait()
	must(f.t, catchUp(f.followers, f.t.Failed))
	f.end()
}

func (f *fleet) end() {
	f.stop()
	f.publishers.Wait()
	f.listeners.Wait()
}
