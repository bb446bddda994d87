package broker

import (
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/weirmq/weir/core/internal/wheel"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

// manyDevices is more clients than the pacer admits in one tick.
const manyDevices = wheel.PacerBatch + 40

// connectDevices connects manyDevices clients. Each has a number as its client id and as the payload of its will.
func (w *world) connectDevices(qos mqtt.QoS, delay uint32, options ...Option) (devices []*Client) {
	for i := range manyDevices {
		id := strconv.Itoa(i)
		devices = append(devices, w.sendConnect(NewConnect(id, append(options, Will("will", id, qos, Int(mqtt.WillDelay, delay)))...)))
	}
	for _, c := range devices {
		c.Next()
	}
	return devices
}

func (w *world) cutDevices(devices []*Client) {
	want := w.stats().Connections - int64(len(devices))
	for _, c := range devices {
		c.Cut()
	}
	Eventually(w.T, "the devices are offline", func() bool { return w.stats().Connections == want })
	w.awaitLoops()
}

// willSet has the payloads of the wills that a watcher has received.
type willSet map[string]bool

// receive reads wills until the set has total of them, and checks that none is repeated and that no other follows.
func (seen willSet) receive(w *world, watcher *Client, total int) {
	w.Helper()
	for len(seen) < total {
		p := watcher.Next().Publish
		if seen[string(p.Payload)] {
			w.Fatalf("the will of %s came twice", p.Payload)
		}
		seen[string(p.Payload)] = true
		if p.QoS > 0 {
			watcher.Ack(mqtt.PUBACK, p.ID)
		}
	}
	watcher.ExpectNothing()
}

func TestManyExpiriesAndDelayedWillsWaitForCommits(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		expiry, delay uint32
		expired       int64
	}{"expiry": {10, 100, wheel.PacerBatch}, "delay": {100, 10, 0}} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, "memory")
			watcher, seen := w.subscriber("watcher", "will", 0), willSet{}
			w.cutDevices(w.connectDevices(0, c.delay, Expiry(c.expiry)))
			w.flush()
			w.stallCommitter()
			w.advance(10 * time.Second)
			if got := w.b.counters.expired.Load(); got != c.expired {
				t.Fatalf("%d sessions expired before the next commit, want %d", got, c.expired)
			}
			if sessions := w.stats().Sessions; sessions != 1+manyDevices-c.expired {
				t.Fatalf("%d sessions are left", sessions)
			}
			if got := w.pendingWills(); got != manyDevices-wheel.PacerBatch {
				t.Fatalf("%d wills wait for the next commit, want %d", got, manyDevices-wheel.PacerBatch)
			}
			w.disk.resume()
			seen.receive(w, watcher, manyDevices)
		})
	}
}

func (w *world) pendingWills() (n int) {
	w.b.clients.each(func(cl *client) {
		if cl.will != nil {
			n++
		}
	})
	return n
}

func TestKeepAliveTimersDoNotWaitForThePacer(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory")
	silent := w.connect("silent", KeepAlive(10))
	w.cutDevices(w.connectDevices(0, 100, Expiry(10)))
	w.flush()
	w.stallCommitter()
	w.advance(10 * time.Second)
	w.advance(5 * time.Second)
	silent.Next()
	w.expectCount("keepalive_timeout", 1)
}

func TestWillsOfManyDroppedConnectionsWaitForCommits(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory")
	watcher, seen := w.subscriber("watcher", "will", 0), willSet{}
	devices := w.connectDevices(0, 0, Persistent)
	w.stallCommitter()
	w.cutDevices(devices)
	seen.receive(w, watcher, wheel.PacerBatch)

	// A client that resumes its session does not cancel a will that is only waiting for the pacer.
	waiting := 0
	for seen[strconv.Itoa(waiting)] {
		waiting++
	}
	w.sendConnect(NewConnect(strconv.Itoa(waiting), Persistent))
	Eventually(t, "the CONNECT publishes the will", func() bool { return w.pendingWills() == manyDevices-wheel.PacerBatch-1 })
	w.disk.resume()
	seen.receive(w, watcher, manyDevices)
}

func TestWillsThatWaitForThePacerSurviveARestart(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory")
	w.subscriber("watcher", "will", 1, Persistent).Disconnect()
	devices := w.connectDevices(1, 0)
	w.b.pacer.Stop()
	w.cutDevices(devices)
	w.flush()
	restarts["crash"](w)
	willSet{}.receive(w, w.resume("watcher"), manyDevices)
}

func TestManyWillsAtARestartWaitForCommits(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory")
	w.subscriber("watcher", "will", 1, Persistent).Disconnect()
	w.connectDevices(1, 0, Persistent)
	w.crash()
	w.adjust = func(opts *Options, _ *Listener) { opts.Clock = &stallingClock{Clock: opts.Clock, disk: w.disk} }
	w.start()
	if got := w.pendingWills(); got != manyDevices-wheel.PacerBatch {
		t.Fatalf("%d wills wait for the first commit, want %d", got, manyDevices-wheel.PacerBatch)
	}
	w.disk.resume()
	willSet{}.receive(w, w.resume("watcher"), manyDevices)
}

// stallingClock stalls the disk when it is first read. New does that after it has opened the store, and before it
// restores the sessions.
type stallingClock struct {
	Clock
	disk *fakeDisk
	once sync.Once
}

func (c *stallingClock) Now() time.Time {
	c.once.Do(c.disk.stall)
	return c.Clock.Now()
}

func TestThePacerStoresTheDeadlinesOfARestart(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory")
	w.subscriber("watcher", "will", 1, Persistent).Disconnect()
	w.connectDevices(1, 10, Expiry(20))
	restarts["crash"](w)
	Eventually(t, "the pacer is idle", w.b.pacer.Admit)
	w.flush()
	w.advance(9 * time.Second)

	restarts["crash"](w) // does not start the intervals again
	watcher := w.resume("watcher")
	watcher.ExpectNothing()
	w.advance(time.Second)
	willSet{}.receive(w, watcher, manyDevices)
	w.advance(10 * time.Second)
	Eventually(t, "the sessions expire", func() bool { return w.stats().Sessions == 1 })
}
