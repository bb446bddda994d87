package trace

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/weirmq/weir/internal/adminapi"
)

const (
	// MaxBytes bounds the events that wait for a trace's reader. Further events are counted as lost.
	MaxBytes = 4 << 20
	// EventOverhead is what an event counts toward MaxBytes, apart from its text.
	EventOverhead = 400
	// maxUnacked bounds the deliveries whose topic a trace remembers until they are acknowledged.
	maxUnacked = 4096
)

// Trace is a live selection of the broker's decisions.
type Trace struct {
	hub   *Hub
	query adminapi.TraceQuery
	ready chan struct{}
	// noSession is set while the query's client has no session.
	noSession atomic.Bool

	mu          sync.Mutex
	events      []adminapi.TraceEvent
	bytes, lost int
	// unacked has the topics of the deliveries that the trace has shown, since an acknowledgement names no topic.
	unacked      map[delivery]string
	unackedBytes int
}

type delivery struct {
	client   string
	packetID uint16
}

// Close ends the trace.
func (t *Trace) Close() { t.hub.remove(t) }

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
		events = append(events, adminapi.TraceEvent{Time: t.hub.now().UTC(), Step: adminapi.StepLost, Detail: detail})
	}
	t.events, t.bytes, t.lost = nil, 0, 0
	return events
}

func (t *Trace) add(e adminapi.TraceEvent) { t.record(func() adminapi.TraceEvent { return e }) }

// record builds an event only if there is room for it, so that a flood costs little.
func (t *Trace) record(build func() adminapi.TraceEvent) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.bytes >= MaxBytes {
		t.lost++
		return
	}
	e := build()
	e.Time = t.hub.now().UTC()
	t.events = append(t.events, e)
	t.bytes += EventOverhead + len(e.Client) + len(e.Group) + len(e.Topic) + len(e.Detail)
	if e.Step == adminapi.StepDelivered && e.PacketID != 0 {
		t.addUnacked(delivery{e.Client, e.PacketID}, e.Topic)
	}
	select {
	case t.ready <- struct{}{}:
	default:
	}
}

func (t *Trace) addUnacked(d delivery, topic string) {
	if len(t.unacked) == maxUnacked || t.unackedBytes >= MaxBytes {
		clear(t.unacked)
		t.unackedBytes = 0
	}
	t.unacked[d] = topic
	t.unackedBytes += len(topic) + len(d.client)
}

// removeUnacked forgets a delivery, and returns its topic if the trace has shown it.
func (t *Trace) removeUnacked(d delivery) (topic string, shown bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if topic, shown = t.unacked[d]; shown {
		delete(t.unacked, d)
		t.unackedBytes -= len(topic) + len(d.client)
	}
	return topic, shown
}
