package load

import (
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/weirmq/weir/bench/internal/proc"
)

// Counts holds the totals of a run so far.
type Counts struct {
	Sent, Acknowledged               int64
	Delivered, Duplicated, Reordered int64
	Disconnected                     int
	ConnectFailures, SessionsPresent int

	scheduled       int64 // messages that have become due
	pacing          int   // workers that will schedule more messages
	begun, finished int   // clients that have begun and finished their step in the current phase
}

func (c *Counts) add(d Counts) {
	c.Sent += d.Sent
	c.Acknowledged += d.Acknowledged
	c.Delivered += d.Delivered
	c.Duplicated += d.Duplicated
	c.Reordered += d.Reordered
	c.Disconnected += d.Disconnected
	c.ConnectFailures += d.ConnectFailures
	c.SessionsPresent += d.SessionsPresent
	c.scheduled += d.scheduled
	c.pacing += d.pacing
	c.begun += d.begun
	c.finished += d.finished
}

// Outcome is what a run observed.
type Outcome struct {
	Counts
	// Unsent counts the messages that became due and could not be sent in time.
	Unsent int64
	// Dropped is why the first connection was lost.
	Dropped error
	// ReceiveMaximum is the smallest Receive Maximum that the broker gave to a publisher.
	ReceiveMaximum int

	// Measured is the measured interval. Depending on the scenario, it covers the traffic after the
	// warm-up, the connecting, or the storm.
	Measured Interval
	// ResidentBefore and Resident are the broker's memory before the first connection and at the end.
	ResidentBefore, Resident int64

	// The histograms are in microseconds. Lateness is how far the generator itself was behind its schedule.
	Latency, ConnackLatency, Lateness *hdrhistogram.Histogram
}

// Interval holds the measurements for a part of a run.
type Interval struct {
	Length                  time.Duration
	Delivered               int64
	BrokerCPU, GeneratorCPU time.Duration
	// Busy, from 0 to 1, is the utilization of the generator's CPUs, or of its busiest worker if
	// that is higher.
	Busy float64
}

// reading holds all the counters and CPU times at one moment.
type reading struct {
	at        time.Duration
	delivered int64
	broker    proc.Usage
	gone      error         // set if the broker's process has ended
	ownCPU    time.Duration // without the time spent polling, in which the generator had nothing to do
	busy      []time.Duration
}

func (r *run) read() reading {
	m := reading{ownCPU: proc.OwnCPU()}
	r.each(func(w *worker) {
		m.delivered += w.counts.Delivered
		m.ownCPU -= w.loop.Polled()
		m.busy = append(m.busy, w.busy)
	})
	m.at = r.elapsed()
	m.broker, m.gone = r.Broker.Usage()
	return m
}

// since returns the interval between two readings. It also searches for processes that the broker
// has started meanwhile, which is slow, so call it after the load has ended.
func (r *run) since(first, last reading) Interval {
	i := Interval{Length: last.at - first.at, Delivered: last.delivered - first.delivered, GeneratorCPU: max(last.ownCPU-first.ownCPU, 0)}
	if last.gone == nil {
		i.BrokerCPU = last.broker.CPU - first.broker.CPU + r.Broker.Discover().CPU
	}
	busiest := i.GeneratorCPU / time.Duration(availableCPUs())
	for n := range last.busy {
		busiest = max(busiest, last.busy[n]-first.busy[n])
	}
	if i.Length >= 10*time.Millisecond { // a shorter interval would mostly measure the readings
		i.Busy = min(float64(busiest)/float64(i.Length), 1)
	}
	return i
}

func (r *run) collect(o *Outcome) {
	o.Latency, o.ConnackLatency, o.Lateness, o.ReceiveMaximum = newHistogram(), newHistogram(), newHistogram(), packetIDs
	r.each(func(w *worker) {
		o.add(w.counts)
		o.Latency.Merge(w.latency)
		o.ConnackLatency.Merge(w.connackLatency)
		o.Lateness.Merge(w.lateness)
		o.ReceiveMaximum = min(o.ReceiveMaximum, w.smallestQuota)
		if o.Dropped == nil {
			o.Dropped = w.dropped
		}
	})
}

const longestDelay = time.Hour

func newHistogram() *hdrhistogram.Histogram {
	return hdrhistogram.New(1, longestDelay.Microseconds(), 3)
}

func record(h *hdrhistogram.Histogram, delay time.Duration, n int64) {
	_ = h.RecordValues(min(max(delay, 0), longestDelay).Microseconds(), n) // cannot fail: the value is in range
}
