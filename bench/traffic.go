package bench

import (
	"cmp"
	"context"
	"sync"
	"time"
)

// lossTime is how long nothing may arrive before what is missing counts as lost.
const lossTime = 2 * time.Second

// traffic runs a scenario whose publishers keep sending.
func (r *run) traffic(ctx context.Context, duration time.Duration, result *Result) error {
	if err := r.setUp(ctx); err != nil {
		return err
	}
	var readers, writers sync.WaitGroup
	for _, s := range r.subscribers {
		readers.Go(func() { r.watch(s.receive()) })
	}
	for _, p := range r.publishers {
		readers.Go(func() { r.watch(p.readAcks()) })
		if r.rate == 0 {
			writers.Go(func() { _ = p.flood() }) // its reader reports a broken connection
		}
	}
	if r.rate > 0 {
		writers.Go(func() { _ = r.pace() })
	}

	err := r.measure(ctx, duration, result)
	r.stopping.Store(true)
	for _, p := range r.publishers {
		_ = p.SetWriteDeadline(time.Now().Add(lossTime))
		p.ring()
	}
	writers.Wait()
	err = cmp.Or(err, r.drain(ctx))
	r.closing.Store(true)
	for _, c := range r.conns {
		_ = c.SetDeadline(time.Now())
	}
	readers.Wait()
	if ctx.Err() == nil { // or else what was under way would count as lost
		r.tally(result)
	}
	return err
}

func (r *run) setUp(ctx context.Context) error {
	publishers, subscribers := r.counts()
	for i := range publishers {
		r.publishers = append(r.publishers, r.newPublisher(i))
	}
	for i := range subscribers {
		_, first, count := r.sources(i)
		s := &subscriber{run: r, first: first, streams: make([]stream, count)}
		for j, p := range r.publishers[first : first+count] {
			p.subscribers = append(p.subscribers, &s.streams[j])
		}
		r.subscribers = append(r.subscribers, s)
	}
	err := each(ctx, subscribers, func(ctx context.Context, i int) (err error) {
		s := r.subscribers[i]
		filter, _, count := r.sources(i)
		if s.client, err = r.connect(ctx, "s", i, min(256+96*r.window*count, 256<<10)); err != nil {
			return err
		}
		return s.subscribe(filter, r.qos)
	})
	if err != nil {
		return err
	}
	return each(ctx, publishers, func(ctx context.Context, i int) (err error) {
		r.publishers[i].client, err = r.connect(ctx, "p", i, 512)
		return err
	})
}

// watch notes a connection that ended before the run did.
func (r *run) watch(error) {
	if !r.closing.Load() {
		r.mu.Lock()
		r.broken++
		r.mu.Unlock()
	}
}

func (r *run) measure(ctx context.Context, duration time.Duration, result *Result) error {
	if err := sleep(ctx, duration/6); err != nil {
		return err
	}
	before, err := r.broker.usage()
	if err != nil {
		return err
	}
	start, delivered := r.elapsed(), r.delivered.Load()
	r.measuring.Store(true)
	if err := sleep(ctx, duration); err != nil {
		return err
	}
	r.measuring.Store(false)
	delivered, result.Seconds = r.delivered.Load()-delivered, (r.elapsed() - start).Seconds()
	after, err := r.broker.usage()
	result.Rate, result.ResidentBytes = float64(delivered)/result.Seconds, after.resident
	if delivered > 0 && err == nil {
		result.CPUPerDelivery = float64(after.cpu-before.cpu) / float64(delivered)
	}
	return err
}

func (r *run) expected() (sent, deliveries int64) {
	for _, p := range r.publishers {
		sent += p.sent.Load()
		deliveries += p.sent.Load() * int64(len(p.subscribers))
	}
	return sent, deliveries
}

func (r *run) unacknowledged() (n int64) {
	for _, p := range r.publishers {
		n += (p.sent.Load() - p.acked.Load()) * int64(r.qos)
	}
	return n
}

// drain waits for the messages under way, for as long as any arrive.
func (r *run) drain(ctx context.Context) error {
	_, want := r.expected()
	for missing, since := int64(-1), r.elapsed(); r.elapsed()-since < lossTime; {
		now := want - r.delivered.Load() + r.unacknowledged()
		if now == 0 {
			break
		}
		if now != missing {
			missing, since = now, r.elapsed()
		}
		if err := sleep(ctx, 10*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) tally(result *Result) {
	sent, want := r.expected()
	result.Connections, result.Disconnected = len(r.conns), r.broken
	result.Sent, result.Delivered, result.Unacknowledged = sent, r.delivered.Load(), r.unacknowledged()
	result.Lost, result.Duplicated, result.Reordered = want-result.Delivered, r.duplicated.Load(), r.reordered.Load()
	result.LatencyP50, result.LatencyP99 = r.latency.ValueAtQuantile(50), r.latency.ValueAtQuantile(99)
}
