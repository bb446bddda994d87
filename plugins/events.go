package plugins

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
)

// Notify queues an event, and reports false if it had no room. Dropped messages may use only half
// of the queue, so that a flood of them does not crowd out the others.
func (ch *Chain) Notify(kind hook.Kind, client *hook.Client, event *hook.Event) bool {
	if kind == hook.EventDropped && ch.events.halfFull() {
		return false
	}
	size := 512 + len(client.ID) + len(client.Username) + len(client.Certificate) + pairsSize(client.Attributes) + len(event.Topic) + len(event.Cause) + len(event.Group)
	return ch.events.push(&hook.Call{Kind: kind, Client: client, Event: event}, size)
}

const (
	// A batch grows up to eventBatch while it takes less than eventPace, since Set and Close wait for it.
	eventBatch = 256
	eventPace  = 50 * time.Millisecond
	// farewell is how long events are still delivered after Close.
	farewell = 3 * time.Second
	// stall is how long Close waits for one plugin to take one batch.
	stall = time.Second
)

// dispatch delivers one batch at a time, which keeps the events in order, across a Set too.
func (ch *Chain) dispatch(ctx context.Context) {
	var closedAt time.Time
	limit := 1
	for closedAt.IsZero() || time.Since(closedAt) < farewell {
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
		if ch.deliver(ctx, batch); time.Since(start) < eventPace {
			limit = min(2*len(batch), eventBatch)
		} else {
			limit = max(len(batch)/2, 1)
		}
	}
}

func (ch *Chain) deliver(ctx context.Context, events []*hook.Call) {
	lineup := ch.acquire()
	defer lineup.users.Done()
	var busy sync.WaitGroup
	defer busy.Wait()
	for _, l := range lineup.links {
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
					l.tenure.complain("event hook failed", c.Err, slog.String("event", c.Kind.String()), clientAttr(c.Client))
				}
			}
		})
	}
}

// runEvents is runTimed, but once ctx has ended it gives the plugin up if it stalls. Otherwise one
// that hangs would hold up both the shutdown and the others' last events.
func (l *link) runEvents(ctx context.Context, calls []*Call) time.Duration {
	done := make(chan struct{})
	defer close(done)
	defer context.AfterFunc(ctx, func() {
		select {
		case <-done:
		case <-time.After(stall):
			l.interrupt()
		}
	})()
	return l.runTimed(calls)
}
