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

// schedule is how long a follower stays at most, and how long it is then away. The zero habit is to stay.
type schedule struct{ online, offline time.Duration }

// startFeeds starts the numbered traffic. When that ends, it checks that all has come, and deletes the sessions.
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

// publish keeps a feed going. Above QoS 0 it often takes over from itself, with messages in flight.
func (s *soak) publish(t *testing.T, f *feed) {
	c := s.connectAs(t, &f.identity, anyListener())
	pace := time.NewTicker(feedEvery)
	defer pace.Stop()
	for s.wait(pace.C) {
		if f.send(c, feedBurst); f.qos > 0 && rand.IntN(15) == 0 {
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

// runSubscriber reads until ctx ends. A follower that is never away takes over from itself.
func (s *soak) runSubscriber(ctx context.Context, t *testing.T, f *subscriber, c *mqtttest.Client, h schedule) {
	for {
		leave := time.Now().Add(rand.N(h.online + 1))
		stop := context.AfterFunc(ctx, c.Cut)
		var err error
		for err == nil && (h.online == 0 || s.traffic.Err() != nil || time.Now().Before(leave)) {
			if err = f.receive(c); errors.Is(err, os.ErrDeadlineExceeded) && s.traffic.Err() != nil && !s.T.Failed() {
				err = nil // it is done long before the others
			}
		}
		if stop(); errors.As(err, new(connectionError)) && ctx.Err() != nil {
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

// deleteSession deletes a party's session.
func (s *soak) deleteSession(t *testing.T, p *identity) {
	s.connectAs(t, &identity{id: p.id, version: p.version, clean: true}, overTCP).Cut()
}
