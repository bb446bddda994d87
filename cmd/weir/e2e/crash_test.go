package e2e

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

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

var killCount = flag.Int("kills", 12, "how often TestKill… kills the broker under load, on each driver")

const (
	// maxAcksBeforeKill is the most acknowledgements before a kill, in a run of 200 kills or more. Their messages fill a memtable.
	maxAcksBeforeKill = 6000
	// drainEvery is the number of rounds after which every subscriber catches up.
	drainEvery = 25
	// slowReadLimit is the most packets that the slow subscriber reads between two kills.
	slowReadLimit = 200
)

// triggers are the kinds of acknowledgement that a kill may immediately follow. With 0, the kill comes at a random time.
var triggers = []mqtt.Type{0, 0, 0, mqtt.CONNACK, mqtt.SUBACK, mqtt.UNSUBACK, mqtt.PUBACK, mqtt.PUBREC, mqtt.PUBCOMP}

// crashTest is a broker that is killed again and again, and the clients that remember what it has acknowledged.
type crashTest struct {
	*Server
	feeds         []*feed
	subscribers   []*subscriber
	retained      retainedChecker
	subscriptions subscriptionChecker
	wills         willChecker

	startTime                         time.Duration // how long the last start took
	kills, earlyKills, tablesReplaced int
	lost                              atomic.Bool
	faults                            atomic.Int64
}

func TestKillAtAnyMomentLosesAndDoublesNothing(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		s := newCrashTest(t)
		for s.kills < *killCount && !s.shouldStop() {
			s.loadAndKill()
			s.restart()
			s.verify()
			if (s.kills%drainEvery == 0 || s.kills == *killCount) && !s.shouldStop() {
				s.drain()
			}
		}
		var messages, repeats int
		for _, f := range s.feeds {
			messages += int(f.next.Load())
		}
		for _, f := range s.subscribers {
			repeats = max(repeats, f.repeats)
		}
		t.Logf("%d kills under load and %d more in a start; %d messages, with up to %d repeats at QoS 1; %d retained changes, %d subscription changes, %d wills; %d tables compacted away",
			s.kills, s.earlyKills, messages, repeats, s.retained.changes, s.subscriptions.changes, s.wills.published, s.tablesReplaced)
	})
}

func newCrashTest(t *testing.T) *crashTest {
	s := &crashTest{Server: NewServer(t), feeds: newFeeds(1, 2), startTime: 50 * time.Millisecond}
	all := func() *deliveries { return newDeliveries("t/#", s.feeds) }
	group := newDeliveries("$share/g/t/+/+", s.feeds)
	s.subscribers = []*subscriber{
		newSubscriber(identity{id: "online", version: mqtt.V5}, all()),
		newSubscriber(identity{id: "online3", version: mqtt.V31}, all()),
		newSubscriber(identity{id: "slow", version: mqtt.V5, options: []mqtttest.Option{mqtttest.With(mqtt.ReceiveMaximum, 5)}}, all()),
		newSubscriber(identity{id: "offline", version: mqtt.V311}, all()),
		newSubscriber(identity{id: "member", version: mqtt.V5}, group),
		newSubscriber(identity{id: "member3", version: mqtt.V311}, group),
		newSubscriber(identity{id: "offline member", version: mqtt.V5}, newDeliveries("$share/idle/t/#", s.feeds)),
	}
	s.killInStart() // perhaps while the broker creates its data folder
	s.restart()
	for _, f := range s.subscribers {
		Must(t, s.withConnection(&f.identity, f.subscribe))
	}
	Must(t, s.subscriptions.setUp(s))
	Must(t, s.wills.setUp(s))
	return s
}

// readLimit returns how many packets a subscriber reads before the next kill. With 0, the subscriber stays offline.
func (f *subscriber) readLimit() int {
	switch f.id {
	case "offline", "offline member":
		return 0
	case "slow":
		return 1 + rand.IntN(slowReadLimit)
	}
	return math.MaxInt
}

// shouldStop is true after the first loss of data. After other faults the test goes on for a while, because it may yet
// find a loss that explains them.
func (s *crashTest) shouldStop() bool { return s.lost.Load() || s.faults.Load() >= 10 }

func (s *crashTest) report(who string, err error) {
	if err == nil {
		return
	}
	s.faults.Add(1)
	if errors.Is(err, errLost) {
		s.lost.Store(true)
	}
	s.T.Errorf("%s: %v", who, err)
}

// dial opens a connection, which the caller must close with Cut.
func (s *crashTest) dial(v mqtt.Version) (*mqtttest.Client, error) {
	conn, err := net.Dial("tcp", s.Addr)
	if err != nil {
		return nil, connectionError{err}
	}
	return mqtttest.Borrow(s.T, conn, v), nil
}

// withConnection connects as p, calls use, and closes the connection.
func (s *crashTest) withConnection(p *identity, use func(*mqtttest.Client) error) error {
	c, err := s.dial(p.version)
	if err != nil {
		return err
	}
	defer c.Cut()
	if err := p.connect(c); err != nil {
		return err
	}
	return use(c)
}

// restart starts the broker, often after kills during its start and recovery.
func (s *crashTest) restart() {
	for rand.IntN(3) == 0 {
		s.killInStart()
	}
	began := time.Now()
	s.Start()
	s.startTime = time.Since(began)
}

func (s *crashTest) killInStart() {
	s.StartAndKill(rand.N(s.startTime * 5 / 4))
	s.earlyKills++
}

func (s *crashTest) tables() []string {
	names, err := filepath.Glob(filepath.Join(s.Data, "db", "*.sst"))
	Must(s.T, err)
	return names
}

// round is one run of the clients, from their CONNECTs to the end of their connections.
type round struct {
	*crashTest
	clients  sync.WaitGroup
	acksLeft atomic.Int64
	trigger  mqtt.Type
	ending   atomic.Bool // set before anything breaks a connection
	end      func()
}

// run starts a client on its own goroutine. A failure of the client ends the round.
func (r *round) run(who string, client func() error) {
	r.clients.Go(func() {
		if err := client(); err != nil && (!errors.As(err, new(connectionError)) || !r.ending.Load()) {
			r.report(who, err)
			r.end()
		}
	})
}

// acknowledged counts down acksLeft. After that has run out, the next acknowledgement of the trigger's kind kills the
// broker, or a timer does if there is no trigger.
func (r *round) acknowledged(kind mqtt.Type) {
	switch left := r.acksLeft.Add(-1); {
	case left < 0 && kind == r.trigger:
		r.end()
	case left == -1 && r.trigger == 0:
		time.AfterFunc(rand.N(20*time.Millisecond), r.end)
	}
}

// loadAndKill puts the broker under load, and kills it. In a short round, the kill comes while sessions are still
// resuming.
func (s *crashTest) loadAndKill() {
	r, process, tables := &round{crashTest: s, trigger: triggers[rand.IntN(len(triggers))]}, s.Cmd.Process, s.tables()
	r.acksLeft.Store(int64(maxAcksBeforeKill * min(float64(*killCount)/200, 1) * math.Pow(rand.Float64(), 3)))
	over := make(chan struct{})
	r.end = sync.OnceFunc(func() {
		r.ending.Store(true)
		_ = process.Kill() // if the broker has already exited, s.Kill reports that
		close(over)
	})
	for _, f := range s.feeds {
		r.run(f.id, func() error {
			return s.withConnection(&f.identity, func(c *mqtttest.Client) error { return r.flood(f, c) })
		})
	}
	for _, f := range s.subscribers {
		if budget := f.readLimit(); budget > 0 {
			r.run(f.id, func() error {
				return s.withConnection(&f.identity, func(c *mqtttest.Client) (err error) {
					for ; budget > 0 && err == nil; budget-- {
						err = f.receive(c)
					}
					if err == nil {
						<-over
					}
					return err
				})
			})
		}
	}
	r.run("retained messages", func() error { return s.retained.run(r) })
	r.run("subscriptions", func() error { return s.subscriptions.run(r) })
	r.run("wills", func() error { return s.wills.run(r) })
	r.clients.Wait()
	s.Kill()
	s.kills++
	now := s.tables()
	s.tablesReplaced += len(slices.DeleteFunc(tables, func(name string) bool { return slices.Contains(now, name) }))
}

func (r *round) flood(f *feed, c *mqtttest.Client) error {
	f.resend(c)
	for {
		f.send(c, feedWindow)
		kind, err := f.confirm(c)
		if err != nil {
			return err
		}
		r.acknowledged(kind)
	}
}

// verify checks the state of a broker that has just restarted, before any client can overwrite that state.
func (s *crashTest) verify() {
	s.report("retained messages", s.retained.verify(s))
	s.report("subscriptions", s.subscriptions.verify(s))
	if !s.shouldStop() { // the check of the wills would wait for any that were lost
		s.report("wills", s.wills.verify(s))
	}
}

// drain completes every feed's inflight messages, and waits until every subscriber has caught up. Each feed sends one
// more message, so that the loss of its previous message shows as a gap.
func (s *crashTest) drain() {
	for _, f := range s.feeds {
		s.report(f.id, s.withConnection(&f.identity, func(c *mqtttest.Client) error {
			f.resend(c)
			if err := f.flush(c); err != nil {
				return err
			}
			f.send(c, 1)
			return f.flush(c)
		}))
	}
	r, faults := &round{crashTest: s, end: func() {}}, s.faults.Load()
	defer r.clients.Wait()
	for _, f := range s.subscribers {
		c, err := s.dial(f.version)
		Must(s.T, err)
		defer c.Cut()
		r.run(f.id, func() error {
			err := f.connect(c)
			for err == nil || errors.Is(err, os.ErrDeadlineExceeded) { // this subscriber may finish long before the others
				err = f.receive(c)
			}
			return err
		})
	}
	s.report("catching up", catchUp(s.subscribers, func() bool { return s.faults.Load() > faults }))
	r.ending.Store(true)
}
