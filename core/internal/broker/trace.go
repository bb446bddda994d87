package broker

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/topicfilter"
)

// tracer has the open traces. Every place that decides something asks tracing first, so that
// while there is none, it costs one load of a flag that nobody writes.
type tracer struct {
	mu     sync.Mutex
	traces atomic.Pointer[[]*Trace] // copied on write
}

const (
	maxTraces = 8
	// maxTraceBytes bounds the events that wait for a trace's reader, each counted with eventCost.
	maxTraceBytes = 4 << 20
	eventCost     = 400
	// maxAwaited bounds the deliveries whose topic a trace remembers until they are acknowledged.
	maxAwaited = 4096
)

func (b *Broker) tracing() bool { return b.env.Tracing.Load() }

func (t *tracer) open() []*Trace {
	if list := t.traces.Load(); list != nil {
		return *list
	}
	return nil
}

// Trace is a live selection of the broker's decisions. The broker never waits for its reader.
type Trace struct {
	b     *Broker
	query adminapi.TraceQuery
	ready chan struct{}
	// absent is set while the query's client has no session.
	absent atomic.Bool

	mu           sync.Mutex
	events       []adminapi.TraceEvent
	bytes, lost  int
	awaited      map[delivery]string
	awaitedBytes int
}

type delivery struct {
	client   string
	packetID uint16
}

// Trace starts a trace, which the caller must close.
func (b *Broker) Trace(q adminapi.TraceQuery) (*Trace, error) {
	t := &Trace{b: b, query: q, ready: make(chan struct{}, 1), awaited: map[delivery]string{}}
	t.add(adminapi.TraceEvent{Step: adminapi.StepStarted, Client: q.Client, Topic: q.Filter, Detail: t.introduce()})
	b.tracer.mu.Lock()
	defer b.tracer.mu.Unlock()
	list := b.tracer.open()
	if len(list) == maxTraces {
		return nil, fmt.Errorf("%d traces are open; end one of them", maxTraces)
	}
	b.tracer.traces.Store(new(append(slices.Clip(list), t)))
	b.env.Tracing.Store(true)
	return t, nil
}

func (t *Trace) introduce() string {
	if t.query.Client == "" {
		return ""
	}
	d, err := t.b.Client(t.query.Client)
	if err != nil || d.State == adminapi.Gone {
		t.absent.Store(true)
		return "the client has no session"
	}
	return fmt.Sprintf("the client is %s; subscriptions: %d, queued: %d, in flight: %d", d.State, d.SubscriptionCount, d.Queued, d.Inflight)
}

// Close ends the trace.
func (t *Trace) Close() {
	all := &t.b.tracer
	all.mu.Lock()
	defer all.mu.Unlock()
	list := slices.DeleteFunc(slices.Clone(all.open()), func(other *Trace) bool { return other == t })
	all.traces.Store(&list)
	t.b.env.Tracing.Store(len(list) > 0)
}

// Next waits for events, and returns all that there are. It may be called again after ctx has ended.
func (t *Trace) Next(ctx context.Context) ([]adminapi.TraceEvent, error) {
	for {
		if events := t.take(); len(events) > 0 {
			return events, nil
		}
		select {
		case <-t.ready:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

func (t *Trace) take() []adminapi.TraceEvent {
	t.mu.Lock()
	defer t.mu.Unlock()
	events := t.events
	if t.lost > 0 {
		detail := fmt.Sprintf("%d events came faster than they were read; narrow the trace", t.lost)
		events = append(events, adminapi.TraceEvent{Time: t.now(), Step: adminapi.StepLost, Detail: detail})
	}
	t.events, t.bytes, t.lost = nil, 0, 0
	return events
}

func (t *Trace) now() time.Time { return t.b.clock.Now().UTC() }

func (t *Trace) add(e adminapi.TraceEvent) { t.record(func() adminapi.TraceEvent { return e }) }

// record builds an event only if there is room for it, so that a flood costs little.
func (t *Trace) record(build func() adminapi.TraceEvent) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.bytes >= maxTraceBytes {
		t.lost++
		return
	}
	e := build()
	e.Time = t.now()
	t.events = append(t.events, e)
	t.bytes += eventCost + len(e.Client) + len(e.Group) + len(e.Topic) + len(e.Detail)
	if e.Step == adminapi.StepDelivered && e.PacketID != 0 {
		t.await(delivery{e.Client, e.PacketID}, e.Topic)
	}
	select {
	case t.ready <- struct{}{}:
	default:
	}
}

func (t *Trace) await(d delivery, topic string) {
	if len(t.awaited) == maxAwaited || t.awaitedBytes >= maxTraceBytes {
		clear(t.awaited)
		t.awaitedBytes = 0
	}
	t.awaited[d] = topic
	t.awaitedBytes += len(topic) + len(d.client)
}

// settle forgets a delivery, and returns its topic if the trace has shown it.
func (t *Trace) settle(d delivery) (topic string, shown bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	topic, shown = t.awaited[d]
	if shown {
		delete(t.awaited, d)
		t.awaitedBytes -= len(topic) + len(d.client)
	}
	return topic, shown
}

// covers reports whether a topic, or any topic of a filter, is among those traced.
func (t *Trace) covers(topic string) bool {
	if t.query.Filter == "" {
		return true
	}
	var scratch [256]byte
	_, overlap := topicfilter.Intersect(scratch[:0], t.query.Filter, topic)
	return overlap
}

// wantsFrom is for the steps of a message up to its routing. With a filter, they matter whoever published it.
func (t *Trace) wantsFrom(publisher, topic string) bool {
	if t.query.Filter == "" {
		return t.query.Client == publisher
	}
	return t.covers(topic)
}

// party is a receiver: a client, or a shared group, which stands for its members.
type party struct {
	client string
	group  *group // locked
}

func (t *Trace) wantsTo(to party, topic string) bool {
	id := t.query.Client
	return (id == "" || id == to.client || to.group != nil) && t.covers(topic) && (id == "" || to.group == nil || to.group.includes(id))
}

// coversFilter is covers for a subscription, which may be a shared one.
func (t *Trace) coversFilter(subscribed string) bool {
	_, filter, _ := mqtt.SplitShared(subscribed)
	return t.covers(filter)
}
