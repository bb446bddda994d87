package session

import (
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// replayHost is the host of a clean session, and the reader of a store in which no filter finds a message.
type replayHost struct {
	Reader
	Session
	link Link
	load *Load // the last read that the session has requested
}

func newReplayHost() *replayHost {
	h := &replayHost{link: Link{Window: 1, MaxPacket: 1 << 20}}
	h.Init(&Env{Tracing: new(atomic.Bool), Budget: NewBudget(1 << 30), MaxOutput: 1 << 20}, hostOf{h: h}, 0)
	h.Attach(&h.link, nil, 0)
	return h
}

type hostOf struct {
	Host
	h *replayHost
}

func (hostOf) Flush()         {}
func (o hostOf) Load(l *Load) { o.h.load = l }

// StepRetained has a single key for a filter without wildcards, and endless keys for any other.
func (*replayHost) StepRetained(r *store.RetainedRead, keys int) (bool, error) {
	r.Keys += keys
	return keys > 1, nil
}

func (h *replayHost) subscribe(filters ...string) {
	for _, filter := range filters {
		h.AddReplay("c", store.Subscription{Subscription: mqtt.Subscription{Filter: filter}}, 1, 0)
	}
	h.SendPending(0)
}

// run does all the steps of the read.
func (l *Load) run(r Reader) error {
	for {
		if next, err := l.step(r); next == store.ReadDone || err != nil {
			return err
		}
	}
}

func (h *replayHost) completeRead(t *testing.T) {
	t.Helper()
	if err := h.load.run(h); err != nil {
		t.Fatal(err)
	}
	h.Loaded(h.load, 0)
}

func TestAScanMovesToLongerClasses(t *testing.T) {
	h := newReplayHost()
	h.subscribe("+/+/nomatch")
	class := h.load.Class
	if class != store.ClassOfRead(64) {
		t.Errorf("the first step has class %d", class)
	}
	for range 50 {
		class, _ = h.load.step(h)
	}
	if class != store.ClassOfScan(1<<20) {
		t.Errorf("a late step has class %d", class)
	}
}

func TestASessionWithManyFiltersPaysForThem(t *testing.T) {
	h := newReplayHost()
	for i := range 2000 {
		h.subscribe(fmt.Sprint(i))
	}
	for h.completeRead(t); h.Replays() > 0; h.completeRead(t) {
		if h.load.Class != store.ClassOfScan(2000) {
			t.Fatalf("with %d replays left, the class is %d", h.Replays(), h.load.Class)
		}
	}
	h.subscribe("one")
	if h.load.Class != store.ClassOfRead(1) {
		t.Errorf("a later subscription has class %d", h.load.Class)
	}
}

func TestCancelledReplaysAreNotRead(t *testing.T) {
	h := newReplayHost()
	h.subscribe("a", "b", "a", "c", "d", "c", "e", "f")
	cancelled := h.load
	h.CancelReplays("d")
	h.CancelReplays("a")
	h.subscribe("d", "g")
	h.CancelReplays("g")
	h.Loaded(cancelled, 0)
	var read string
	for h.Replays() > 0 {
		read += h.load.retained.Filter
		h.completeRead(t)
		if read == "bc" {
			h.CancelReplays("c")
			h.SendPending(0)
		}
	}
	if read != "bcefd" || h.extra != nil || h.qos0Blockers != 0 {
		t.Errorf("read %q, and left %+v and %d blockers", read, h.extra, h.qos0Blockers)
	}

	h.subscribe("+")
	h.Detach()
	if h.loading() {
		t.Error("the read outlasts the connection")
	}
}
