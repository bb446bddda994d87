package main

import (
	"errors"
	"flag"
	"math"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

var killCount = flag.Int("kills", 12, "how often TestKill… kills the broker under load, on each driver")

const (
	// maxFuse is the most acknowledgements before a kill, in a run of 200 kills or more. Their messages fill a memtable.
	maxFuse = 6000
	// settleEvery is the number of rounds after which every subscriber catches up.
	settleEvery = 25
	// slowShare is the most packets that the slow subscriber reads between two kills.
	slowShare = 200
)

// triggers are the acknowledgements that a kill may follow at once. With 0 it comes at a random time.
var triggers = []mqtt.Type{0, 0, 0, mqtt.CONNACK, mqtt.SUBACK, mqtt.UNSUBACK, mqtt.PUBACK, mqtt.PUBREC, mqtt.PUBCOMP}

// siege is a broker that is killed again and again, and the clients that remember what it has promised.
type siege struct {
	*server
	feeds     []*feed
	followers []*follower
	retainer  retainer
	switcher  switcher
	testator  testator

	startTime                         time.Duration // of the last start
	kills, earlyKills, tablesReplaced int
	lost                              atomic.Bool
	faults                            atomic.Int64
}

func TestKillAtAnyMomentLosesAndDoublesNothing(t *testing.T) {
	t.Parallel()
	eachDriver(t, func(t *testing.T) {
		s := newSiege(t)
		for s.kills < *killCount && !s.hopeless() {
			s.assault()
			s.restart()
			if s.audit(); (s.kills%settleEvery == 0 || s.kills == *killCount) && !s.hopeless() {
				s.settle()
			}
		}
		var messages, repeats int
		for _, f := range s.feeds {
			messages += int(f.next.Load())
		}
		for _, f := range s.followers {
			repeats = max(repeats, f.repeats)
		}
		t.Logf("%d kills under load and %d more in a start; %d messages, with up to %d repeats at QoS 1; %d retained changes, %d subscription changes, %d wills; %d tables compacted away",
			s.kills, s.earlyKills, messages, repeats, s.retainer.changes, s.switcher.changes, s.testator.published, s.tablesReplaced)
	})
}

func newSiege(t *testing.T) *siege {
	s := &siege{server: newServer(t), feeds: newFeeds(1, 2), startTime: 50 * time.Millisecond}
	all := func() *account { return newAccount("t/#", s.feeds) }
	group := newAccount("$share/g/t/+/+", s.feeds)
	s.followers = []*follower{
		newFollower(party{id: "online", version: mqtt.V5}, all()),
		newFollower(party{id: "online3", version: mqtt.V31}, all()),
		newFollower(party{id: "slow", version: mqtt.V5, options: []mqtttest.Option{mqtttest.With(mqtt.ReceiveMaximum, 5)}}, all()),
		newFollower(party{id: "offline", version: mqtt.V311}, all()),
		newFollower(party{id: "member", version: mqtt.V5}, group),
		newFollower(party{id: "member3", version: mqtt.V311}, group),
		newFollower(party{id: "offline member", version: mqtt.V5}, newAccount("$share/idle/t/#", s.feeds)),
	}
	s.killInStart() // while it makes its data folder, perhaps
	s.restart()
	for _, f := range s.followers {
		must(t, s.session(&f.party, f.subscribe))
	}
	must(t, s.switcher.enrol(s))
	must(t, s.testator.enrol(s))
	return s
}

// budget is how many packets a follower reads before the next kill. With 0 it stays offline.
func (f *follower) budget() int {
	switch f.id {
	case "offline", "offline member":
		return 0
	case "slow":
		return 1 + rand.IntN(slowShare)
	}
	return math.MaxInt
}

// hopeless ends a test at the first loss. It goes on for a while after other faults, which a loss may explain.
func (s *siege) hopeless() bool { return s.lost.Load() || s.faults.Load() >= 10 }

func (s *siege) report(who string, err error) {
	if err == nil {
		return
	}
	if s.faults.Add(1); errors.Is(err, errLost) {
		s.lost.Store(true)
	}
	s.t.Errorf("%s: %v", who, err)
}

// dial opens a connection, which the caller must cut.
func (s *siege) dial(v mqtt.Version) (*mqtttest.Client, error) {
	conn, err := net.Dial("tcp", s.addr)
	if err != nil {
		return nil, brokenError{err}
	}
	return mqtttest.Borrow(s.t, conn, v), nil
}

// session connects a party for as long as use runs.
func (s *siege) session(p *party, use func(*mqtttest.Client) error) error {
	c, err := s.dial(p.version)
	if err != nil {
		return err
	}
	defer c.Cut()
	if err := p.join(c); err != nil {
		return err
	}
	return use(c)
}

// restart starts the broker, often after kills during its start and recovery.
func (s *siege) restart() {
	for rand.IntN(3) == 0 {
		s.killInStart()
	}
	began := time.Now()
	s.start()
	s.startTime = time.Since(began)
}

func (s *siege) killInStart() {
	s.prepare()
	s.cmd.Stderr = &s.log
	must(s.t, s.cmd.Start())
	time.Sleep(rand.N(s.startTime * 5 / 4))
	s.kill()
	s.earlyKills++
}

func (s *siege) tables() []string {
	names, err := filepath.Glob(filepath.Join(s.data, "db", "*.sst"))
	must(s.t, err)
	return names
}

// round is the time from one start of the clients to the end of their connections.
type round struct {
	*siege
	clients sync.WaitGroup
	fuse    atomic.Int64
	trigger mqtt.Type
	ending  atomic.Bool // set before anything breaks a connection
	end     func()
}

// run starts a client. Its failure ends the round.
func (r *round) run(who string, client func() error) {
	r.clients.Go(func() {
		if err := client(); err != nil && (!errors.As(err, new(brokenError)) || !r.ending.Load()) {
			r.report(who, err)
			r.end()
		}
	})
}

// acknowledged burns the fuse, and then kills at the trigger.
func (r *round) acknowledged(kind mqtt.Type) {
	switch left := r.fuse.Add(-1); {
	case left < 0 && kind == r.trigger:
		r.end()
	case left == -1 && r.trigger == 0:
		time.AfterFunc(rand.N(20*time.Millisecond), r.end)
	}
}

// assault puts the broker under load, and kills it. Short rounds end while sessions resume.
func (s *siege) assault() {
	r, process, tables := &round{siege: s, trigger: triggers[rand.IntN(len(triggers))]}, s.cmd.Process, s.tables()
	r.fuse.Store(int64(maxFuse * min(float64(*killCount)/200, 1) * math.Pow(rand.Float64(), 3)))
	over := make(chan struct{})
	r.end = sync.OnceFunc(func() {
		r.ending.Store(true)
		_ = process.Kill() // if it has ended by itself, s.kill says so
		close(over)
	})
	for _, f := range s.feeds {
		r.run(f.id, func() error { return s.session(&f.party, func(c *mqtttest.Client) error { return r.flood(f, c) }) })
	}
	for _, f := range s.followers {
		if budget := f.budget(); budget > 0 {
			r.run(f.id, func() error {
				return s.session(&f.party, func(c *mqtttest.Client) (err error) {
					for ; budget > 0 && err == nil; budget-- {
						err = f.take(c)
					}
					if err == nil {
						<-over
					}
					return err
				})
			})
		}
	}
	r.run("retained messages", func() error { return s.retainer.run(r) })
	r.run("subscriptions", func() error { return s.switcher.run(r) })
	r.run("wills", func() error { return s.testator.run(r) })
	r.clients.Wait()
	s.kill()
	s.kills++
	now := s.tables()
	s.tablesReplaced += len(slices.DeleteFunc(tables, func(name string) bool { return slices.Contains(now, name) }))
}

func (r *round) flood(f *feed, c *mqtttest.Client) error {
	for f.resend(c); ; {
		f.send(c, feedWindow)
		kind, err := f.confirm(c)
		if err != nil {
			return err
		}
		r.acknowledged(kind)
	}
}

// audit checks what a broker that has just started has kept, before anything can overwrite it.
func (s *siege) audit() {
	s.report("retained messages", s.retainer.audit(s))
	s.report("subscriptions", s.switcher.audit(s))
	if !s.hopeless() { // it would wait for those that are lost
		s.report("wills", s.testator.audit(s))
	}
}

// settle has every feed finish with one more message, ahead of which a loss shows, and every follower catch up.
func (s *siege) settle() {
	for _, f := range s.feeds {
		s.report(f.id, s.session(&f.party, func(c *mqtttest.Client) error {
			f.resend(c)
			if err := f.flush(c); err != nil {
				return err
			}
			f.send(c, 1)
			return f.flush(c)
		}))
	}
	r, faults := &round{siege: s, end: func() {}}, s.faults.Load()
	defer r.clients.Wait()
	for _, f := range s.followers {
		c, err := s.dial(f.version)
		must(s.t, err)
		defer c.Cut()
		r.run(f.id, func() error {
			err := f.join(c)
			for err == nil || errors.Is(err, os.ErrDeadlineExceeded) { // it may be done long before the others
				err = f.take(c)
			}
			return err
		})
	}
	s.report("catching up", catchUp(s.followers, func() bool { return s.faults.Load() > faults }))
	r.ending.Store(true)
}
