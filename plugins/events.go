package plugins

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
)

// Notify queues an event for the plugins, and reports false if the queue is full. Events about
// dropped messages may use only half of the queue, so that a flood of them leaves room for other events.
func (ch *Chain) Notify(kind hook.Kind, client *hook.Client, event *hook.Event) bool {
	if kind == hook.EventDropped && ch.events.halfFull() {
		return false
	}
	size := 512 + len(client.ID) + len(client.Username) + len(client.Certificate) + pairsSize(client.Attributes) + len(event.Topic) + len(event.Cause) + len(event.Group)
	return ch.events.push(&hook.Call{Kind: kind, Client: client, Event: event}, size)
}

const (
	// A batch grows, up to maxEventBatch events, as long as delivering it takes less than
	// eventBatchTime. Batches must be short because Set and Close wait for the current batch.
	maxEventBatch  = 256
	eventBatchTime = 50 * time.Millisecond
	// drainTimeout is how long events are still delivered after Close is called.
	drainTimeout = 3 * time.Second
	// stallTimeout is how long Close waits for one plugin to handle one batch.
	stallTimeout = time.Second
)

// dispatchEvents delivers the queued events one batch at a time. That keeps them in order, even across a Set.
func (ch *Chain) dispatchEvents(ctx context.Context) {
	var closedAt time.Time
	limit := 1
	for closedAt.IsZero() || time.Since(closedAt) < drainTimeout {
		first, ok := ch.events.pop(ctx.Done())
		if !ok {
			return
		}
		if ctx.Err() != nil && closedAt.IsZero() {
			closedAt = time.Now()
		}
		batch := []*hook.Call{first}
		for len(batch) < limit && len(ch.events.items) > 0 {
			next, _ := ch.events.pop(nil)
			batch = append(batch, next)
		}
		start := time.Now()
		ch.deliverEvents(ctx, batch)
		if time.Since(start) < eventBatchTime {
			limit = min(2*len(batch), maxEventBatch)
		} else {
			limit = max(len(batch)/2, 1)
		}
	}
}

func (ch *Chain) deliverEvents(ctx context.Context, events []*hook.Call) {
	snapshot := ch.acquire()
	defer snapshot.users.Done()
	var busy sync.WaitGroup
	defer busy.Wait()
	for _, l := range snapshot.links {
		var calls []*Call
		for _, e := range events {
			if l.Hooks&e.Kind != 0 {
				calls = append(calls, &Call{Call: *e})
			}
		}
		if len(calls) == 0 {
			continue
		}
		busy.Go(func() {
			took := l.runEvents(ctx, calls)
			for _, c := range calls {
				m := l.meters.of(c.Kind)
				m.latency.Observe(took, 1)
				m.count(c)
				if c.Err != nil {
					l.state.warn("event hook failed", c.Err, slog.String("event", c.Kind.String()), clientAttr(c.Client))
				}
			}
		})
	}
}

// runEvents is like runTimed, but once ctx has ended it interrupts a plugin that stalls. Otherwise
// a plugin that hangs would delay both the shutdown and the last events of the other plugins.
func (l *link) runEvents(ctx context.Context, calls []*Call) time.Duration {
	done := make(chan struct{})
	defer close(done)
	defer context.AfterFunc(ctx, func() {
		select {
		case <-done:
		case <-time.After(stallTimeout):
			l.interrupt()
		}
	})()
	return l.runTimed(calls)
}
