package e2e

import (
	"errors"
	"math/rand/v2"
	"net"
	"regexp"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// connectorLoad is feeds and subscribers that reconnect whenever their broker has gone away.
type connectorLoad struct {
	t           *testing.T
	feeds       []*feed
	subscribers []*subscriber
	// quota is how many messages each feed is to have sent. The test raises it step by step, which bounds the backlog.
	quota atomic.Int64
	// finishing tells the feeds to end once all their messages are acknowledged. over tells all clients to end at once.
	finishing, over       atomic.Bool
	publishing, receiving sync.WaitGroup
	connections           sync.Map // has each open net.Conn as a key
}

func newConnectorLoad(t *testing.T) *connectorLoad {
	l := &connectorLoad{t: t}
	t.Cleanup(l.end)
	return l
}

func (l *connectorLoad) end() {
	l.over.Store(true)
	for key := range l.connections.Range {
		if conn, ok := key.(net.Conn); ok {
			_ = conn.Close()
		}
	}
	l.publishing.Wait()
	l.receiving.Wait()
}

// publishAt starts a feed for each protocol version at each QoS. For each connection, a feed picks one of the brokers.
func (l *connectorLoad) publishAt(brokers []endpoint, levels ...mqtt.QoS) {
	for _, f := range newFeeds(levels...) {
		f.index = len(l.feeds)
		l.feeds = append(l.feeds, f)
		l.publishing.Go(func() { l.keepConnected(brokers, &f.identity, func(c *Client) error { return l.publish(f, c) }) })
	}
}

func (l *connectorLoad) publish(f *feed, c *Client) error {
	f.resend(c)
	for !l.over.Load() {
		finishing := l.finishing.Load()
		f.send(c, int(l.quota.Load()-f.next.Load()))
		switch {
		case len(f.pending) > 0:
			if _, err := f.confirm(c); err != nil {
				return err
			}
		case finishing:
			return nil
		default:
			time.Sleep(5 * time.Millisecond)
		}
	}
	return nil
}

// subscribeAt starts a subscriber to all feeds. Call it after the last publishAt, and before the quota is raised.
func (l *connectorLoad) subscribeAt(brokers []endpoint) {
	s := newSubscriber(identity{id: "subscriber", version: mqtt.V5}, newDeliveries("t/#", l.feeds))
	Must(l.t, l.withConnection(brokers[0], &s.identity, s.subscribe))
	l.subscribers = append(l.subscribers, s)
	l.receiving.Go(func() {
		l.keepConnected(brokers, &s.identity, func(c *Client) (err error) {
			for err == nil {
				err = s.receive(c)
			}
			return err
		})
	})
}

// brokerUnavailable matches the packets with which a node turns clients away while its cluster recovers.
var brokerUnavailable = regexp.MustCompile(`got (DISCONNECT 0x(8B|9C)|CONNACK 0x(88|03))`)

// keepConnected calls use on one connection after another, until use returns nil or finds a fault.
func (l *connectorLoad) keepConnected(brokers []endpoint, who *identity, use func(*Client) error) {
	for ; !l.over.Load(); time.Sleep(20 * time.Millisecond) {
		broker := brokers[rand.IntN(len(brokers))]
		switch err := l.withConnection(broker, who, use); {
		case err == nil:
			return
		case !errors.As(err, new(connectionError)) && !brokerUnavailable.MatchString(err.Error()):
			l.t.Errorf("%s at %s: %v", who.id, broker.address, err)
			return
		}
	}
}

func (l *connectorLoad) withConnection(broker endpoint, who *identity, use func(*Client) error) error {
	conn, err := net.Dial("tcp", broker.address)
	if err != nil {
		return connectionError{err}
	}
	defer conn.Close()
	l.connections.Store(conn, nil)
	defer l.connections.Delete(conn)
	if l.over.Load() {
		return nil
	}
	c := Borrow(l.t, conn, who.version)
	if err := who.connect(c); err != nil {
		return err
	}
	return use(c)
}

// finish waits until the brokers have acknowledged every message, and the subscribers have received them all. Each feed sends one
// more message first, so that a late duplicate of an earlier message shows.
func (l *connectorLoad) finish() {
	l.t.Helper()
	l.quota.Add(1)
	l.finishing.Store(true)
	giveUp := time.AfterFunc(4*Patience, func() { l.over.Store(true) })
	l.publishing.Wait()
	if !giveUp.Stop() {
		l.t.Fatal("the feeds' messages are not acknowledged")
	}
	Must(l.t, catchUp(l.subscribers, l.t.Failed))
	if l.t.Failed() {
		l.t.FailNow()
	}
	l.end()
	l.t.Logf("%d messages from each of %d feeds", l.quota.Load(), len(l.feeds))
}
