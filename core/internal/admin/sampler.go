package admin

import (
	"context"
	"sync"
	"time"

	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/histogram"
)

const samplePeriod, historyLength = time.Second, 600

// reading is the broker's totals at one moment.
type reading struct {
	at               time.Time
	counts           adminapi.Counts
	delivery, commit histogram.Snapshot
}

func (s *Server) read() reading {
	r := reading{at: time.Now(), counts: s.Engine.Stats()}
	r.delivery, r.commit = s.Engine.Latencies()
	return r
}

// sampler keeps the differences between readings.
type sampler struct {
	read func() reading
	last reading // run's own

	mu    sync.Mutex
	ring  [historyLength]adminapi.Sample
	taken int
}

// newSampler starts with a sample that has no rates, so that there always is a latest.
func newSampler(read func() reading) *sampler {
	s := &sampler{read: read, last: read()}
	s.add(s.last)
	return s
}

func (s *sampler) run(ctx context.Context) {
	ticker := time.NewTicker(samplePeriod)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			s.add(s.read())
		case <-ctx.Done():
			return
		}
	}
}

func (s *sampler) add(r reading) {
	now, was := &r.counts, &s.last.counts
	seconds := max(r.at.Sub(s.last.at), time.Millisecond).Seconds()
	rate := func(now, was int64) float64 { return float64(now-was) / seconds }
	sample := adminapi.Sample{
		// A time that has been through JavaScript, which has only milliseconds, must still name its sample.
		Time:             r.at.UTC().Truncate(time.Millisecond),
		Connections:      now.Connections,
		Queued:           now.Queued,
		Connects:         rate(now.Connects, was.Connects),
		MessagesReceived: rate(now.MessagesReceived, was.MessagesReceived),
		MessagesSent:     rate(now.MessagesSent, was.MessagesSent),
		MessagesDropped:  rate(now.MessagesDropped, was.MessagesDropped),
		BytesReceived:    rate(now.BytesReceived, was.BytesReceived),
		BytesSent:        rate(now.BytesSent, was.BytesSent),
		Delivery:         summarize(r.delivery.Since(s.last.delivery)),
		Commit:           summarize(r.commit.Since(s.last.commit)),
	}
	s.last = r
	s.mu.Lock()
	defer s.mu.Unlock()
	s.ring[s.taken%historyLength] = sample
	s.taken++
}

func summarize(h histogram.Snapshot) *adminapi.Latency {
	if h.Count() == 0 {
		return nil
	}
	return &adminapi.Latency{P50: h.Quantile(0.5).Seconds(), P99: h.Quantile(0.99).Seconds()}
}

func (s *sampler) latest() adminapi.Sample {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.ring[(s.taken-1)%historyLength]
}

func (s *sampler) after(t time.Time) []adminapi.Sample {
	s.mu.Lock()
	defer s.mu.Unlock()
	samples := []adminapi.Sample{}
	for i := max(s.taken-historyLength, 0); i < s.taken; i++ {
		if sample := s.ring[i%historyLength]; sample.Time.After(t) {
			samples = append(samples, sample)
		}
	}
	return samples
}
