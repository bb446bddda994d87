package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

// Each feed sends feedBurst messages every feedEvery.
const feedBurst, feedEvery = 4, 200 * time.Millisecond

// habit is how long a follower stays at most, and how long it is then away. The zero habit is to stay.
type habit struct{ stay, away time.Duration }

// startFeeds starts the numbered traffic. When that ends, it checks that all has come, and deletes the sessions.
func (s *soak) startFeeds(actors *sync.WaitGroup) {
	feeds := newFeeds(0, 1, 2)
	assured, absence := feeds[3:], min(*soakTime/4, 30*time.Second)
	group := newAccount("$share/g/t/+/+", assured)
	habits := map[*follower]habit{
		newFollower(party{id: "clean", version: mqtt.V5, clean: true}, newAccount("t/#", feeds)):      {},
		newFollower(party{id: "clean3", version: mqtt.V311, clean: true}, newAccount("t/+/+", feeds)): {},
		newFollower(party{id: "restless", version: mqtt.V31}, newAccount("t/#", assured)):             {stay: 2 * time.Second},
		newFollower(party{id: "away", version: mqtt.V5}, newAccount("t/#", assured)):                  {stay: absence, away: absence},
		newFollower(party{id: "member", version: mqtt.V5}, group):                                     {stay: 3 * time.Second, away: time.Second},
		newFollower(party{id: "member3", version: mqtt.V311}, group):                                  {stay: 3 * time.Second, away: time.Second},
	}
	var followers []*follower
	var publishing sync.WaitGroup
	reading, stopReading := context.WithCancel(s.t.Context())
	for f, h := range habits {
		c := s.enter(s.t, &f.party, anyListener())
		must(s.t, f.subscribe(c))
		followers = append(followers, f)
		s.act(actors, f.id, func(t *testing.T) { s.follow(reading, t, f, c, h) })
	}
	for _, f := range feeds {
		s.act(&publishing, f.id, func(t *testing.T) { s.publish(t, f) })
	}
	actors.Go(func() {
		defer stopReading()
		publishing.Wait()
		if err := catchUp(followers, s.t.Failed); err != nil {
			s.t.Error(err)
		}
	})
}

// publish keeps a feed going. Above QoS 0 it often takes over from itself, with messages in flight.
func (s *soak) publish(t *testing.T, f *feed) {
	c := s.enter(t, &f.party, anyListener())
	pace := time.NewTicker(feedEvery)
	defer pace.Stop()
	for s.wait(pace.C) {
		if f.send(c, feedBurst); f.qos > 0 && rand.IntN(15) == 0 {
			old := c
			c = s.enter(t, &f.party, anyListener())
			old.Cut()
			f.resend(c)
		}
		must(t, f.flush(c))
	}
	c.ExpectNothing()
	c.Cut()
	s.forget(t, &f.party)
}

// follow reads until ctx ends. A follower that is never away takes over from itself.
func (s *soak) follow(ctx context.Context, t *testing.T, f *follower, c *mqtttest.Client, h habit) {
	for {
		leave := time.Now().Add(rand.N(h.stay + 1))
		stop := context.AfterFunc(ctx, c.Cut)
		var err error
		for err == nil && (h.stay == 0 || s.traffic.Err() != nil || time.Now().Before(leave)) {
			if err = f.take(c); errors.Is(err, os.ErrDeadlineExceeded) && s.traffic.Err() != nil && !s.t.Failed() {
				err = nil // it is done long before the others
			}
		}
		if stop(); errors.As(err, new(brokenError)) && ctx.Err() != nil {
			s.forget(t, &f.party)
			return
		}
		must(t, err)
		old := c
		if h.away > 0 {
			old.Cut()
			s.wait(time.After(h.away))
		}
		c = s.enter(t, &f.party, anyListener())
		old.Cut()
	}
}

// forget deletes a party's session.
func (s *soak) forget(t *testing.T, p *party) {
	s.enter(t, &party{id: p.id, version: p.version, clean: true}, overTCP).Cut()
}
