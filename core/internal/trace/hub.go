// Package trace shows operators, live, what the broker decides about a client or a set of topics.
//
// The broker tells the [Hub] about each step. The hub words the step as an event for every open [Trace] that
// selects it. An event owns all its bytes, and the broker never waits for a trace's reader.
package trace

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/internal/adminapi"
)

// MaxOpen is how many traces may be open at once.
const MaxOpen = 8

// Hub holds the open traces of one broker. It is safe for concurrent use.
type Hub struct {
	active *atomic.Bool
	now    func() time.Time

	mu     sync.Mutex
	traces atomic.Pointer[[]*Trace] // copied on write
}

// NewHub returns a hub that keeps active set while a trace is open. The broker checks that flag before it describes
// a step, so without a trace a step costs one load of memory that nobody writes.
func NewHub(active *atomic.Bool, now func() time.Time) *Hub { return &Hub{active: active, now: now} }

// Open starts a trace, which the caller must close. client is the present state of the query's client, or nil if the
// query names none or the client has no session.
func (h *Hub) Open(q adminapi.TraceQuery, client *adminapi.Client) (*Trace, error) {
	t := &Trace{hub: h, query: q, ready: make(chan struct{}, 1), unacked: map[delivery]string{}}
	started := adminapi.TraceEvent{Step: adminapi.StepStarted, Client: q.Client, Topic: q.Filter}
	if client != nil {
		started.Detail = fmt.Sprintf("the client is %s; subscriptions: %d, queued: %d, in flight: %d",
			client.State, client.SubscriptionCount, client.Queued, client.Inflight)
	} else if q.Client != "" {
		t.noSession.Store(true)
		started.Detail = "the client has no session"
	}
	t.add(started)

	h.mu.Lock()
	defer h.mu.Unlock()
	open := h.open()
	if len(open) == MaxOpen {
		return nil, fmt.Errorf("%d traces are open; end one of them", MaxOpen)
	}
	h.traces.Store(new(append(slices.Clip(open), t)))
	h.active.Store(true)
	return t, nil
}

func (h *Hub) open() []*Trace {
	if list := h.traces.Load(); list != nil {
		return *list
	}
	return nil
}

func (h *Hub) remove(t *Trace) {
	h.mu.Lock()
	defer h.mu.Unlock()
	rest := slices.DeleteFunc(slices.Clone(h.open()), func(other *Trace) bool { return other == t })
	h.traces.Store(&rest)
	h.active.Store(len(rest) > 0)
}
