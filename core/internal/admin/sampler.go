package admin

import (
	"context"
	"sync"
	"time"

	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/histogram"
)

const samplePeriod, historyLength = time.Second, 600

// reading holds the broker's totals at one moment.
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

// sampler keeps a history of samples. Each sample is the difference between two readings.
type sampler struct {
	read func() reading
	last reading // used only by run, once that has started

	mu    sync.Mutex
	ring  [historyLength]adminapi.Sample
	taken int
}

// newSampler adds a first sample, with rates of zero, so that there is always a latest sample.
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
		// JavaScript's times have only milliseconds, and a time that the dashboard sends back must
		// still identify its sample.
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
