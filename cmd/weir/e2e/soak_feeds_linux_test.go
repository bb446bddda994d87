package e2e

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"sync"
	"testing"
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// Each feed sends feedBurst messages every feedEvery.
const feedBurst, feedEvery = 4, 200 * time.Millisecond

// schedule is the longest time that a subscriber stays online, and how long it is then offline. With the zero schedule,
// it stays online.
type schedule struct{ online, offline time.Duration }

// startFeeds starts the feeds and their subscribers. When the traffic ends, they check that every message has arrived,
// and delete their sessions.
func (s *soak) startFeeds(actors *sync.WaitGroup) {
	feeds := newFeeds(0, 1, 2)
	acknowledgedFeeds, absence := feeds[3:], min(*soakTime/4, 30*time.Second)
	group := newDeliveries("$share/g/t/+/+", acknowledgedFeeds)
	schedules := map[*subscriber]schedule{
		newSubscriber(identity{id: "clean", version: mqtt.V5, clean: true}, newDeliveries("t/#", feeds)):      {},
		newSubscriber(identity{id: "clean3", version: mqtt.V311, clean: true}, newDeliveries("t/+/+", feeds)): {},
		newSubscriber(identity{id: "restless", version: mqtt.V31}, newDeliveries("t/#", acknowledgedFeeds)):   {online: 2 * time.Second},
		newSubscriber(identity{id: "away", version: mqtt.V5}, newDeliveries("t/#", acknowledgedFeeds)):        {online: absence, offline: absence},
		newSubscriber(identity{id: "member", version: mqtt.V5}, group):                                        {online: 3 * time.Second, offline: time.Second},
		newSubscriber(identity{id: "member3", version: mqtt.V311}, group):                                     {online: 3 * time.Second, offline: time.Second},
	}
	var subscribers []*subscriber
	var publishing sync.WaitGroup
	reading, stopReading := context.WithCancel(s.T.Context())
	for f, h := range schedules {
		c := s.connectAs(s.T, &f.identity, anyListener())
		Must(s.T, f.subscribe(c))
		subscribers = append(subscribers, f)
		s.startActor(actors, f.id, func(t *testing.T) { s.runSubscriber(reading, t, f, c, h) })
	}
	for _, f := range feeds {
		s.startActor(&publishing, f.id, func(t *testing.T) { s.publish(t, f) })
	}
	actors.Go(func() {
		defer stopReading()
		publishing.Wait()
		if err := catchUp(subscribers, s.T.Failed); err != nil {
			s.T.Error(err)
		}
	})
}

// publish runs a feed. Above QoS 0, the feed often takes over its own session from a new connection, with messages
// inflight.
func (s *soak) publish(t *testing.T, f *feed) {
	c := s.connectAs(t, &f.identity, anyListener())
	pace := time.NewTicker(feedEvery)
	defer pace.Stop()
	for s.wait(pace.C) {
		f.send(c, feedBurst)
		if f.qos > 0 && rand.IntN(15) == 0 {
			old := c
			c = s.connectAs(t, &f.identity, anyListener())
			old.Cut()
			f.resend(c)
		}
		Must(t, f.flush(c))
	}
	c.ExpectNothing()
	c.Cut()
	s.deleteSession(t, &f.identity)
}

// runSubscriber reads until ctx ends. If the schedule has no offline time, each new connection takes over the session
// from the previous one.
func (s *soak) runSubscriber(ctx context.Context, t *testing.T, f *subscriber, c *mqtttest.Client, h schedule) {
	for {
		leave := time.Now().Add(rand.N(h.online + 1))
		stop := context.AfterFunc(ctx, c.Cut)
		var err error
		for err == nil && (h.online == 0 || s.traffic.Err() != nil || time.Now().Before(leave)) {
			err = f.receive(c)
			if errors.Is(err, os.ErrDeadlineExceeded) && s.traffic.Err() != nil && !s.T.Failed() {
				err = nil // this subscriber has finished long before the others
			}
		}
		stop()
		if errors.As(err, new(connectionError)) && ctx.Err() != nil {
			s.deleteSession(t, &f.identity)
			return
		}
		Must(t, err)
		old := c
		if h.offline > 0 {
			old.Cut()
			s.wait(time.After(h.offline))
		}
		c = s.connectAs(t, &f.identity, anyListener())
		old.Cut()
	}
}

// deleteSession deletes the session of p, by connecting with a clean session.
func (s *soak) deleteSession(t *testing.T, p *identity) {
	s.connectAs(t, &identity{id: p.id, version: p.version, clean: true}, overTCP).Cut()
}
