package broker

import (
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/histogram"
)

// counters has the broker-wide statistics.
type counters struct {
	sockets atomic.Int64 // open network connections, in any phase
	// online counts the connections that have a session now. withSession also counts the connections that have released
	// their session but are not closed yet.
	online, withSession     atomic.Int64
	sessions, subscriptions atomic.Int64
	// connects counts the accepted CONNECTs, peak is the highest value of online, and expired counts expired sessions.
	connects, peak, expired atomic.Int64
	delivery                histogram.Histogram // the latency of sampled messages
}

// connected counts an accepted CONNECT, after which so many connections are online.
func (c *counters) connected(online int64) {
	c.connects.Add(1)
	for peak := c.peak.Load(); online > peak && !c.peak.CompareAndSwap(peak, online); {
		peak = c.peak.Load()
	}
}

// traffic counts the input or the output of one event loop.
type traffic struct{ messages, packets, bytes atomic.Int64 }

func (t *traffic) add(messages, packets, bytes int64) {
	if messages > 0 {
		t.messages.Add(messages)
	}
	if packets > 0 {
		t.packets.Add(packets)
	}
	if bytes > 0 {
		t.bytes.Add(bytes)
	}
}

// sampleTime returns the SampledAt for the message that is being published: the current time if the message is to be a
// latency sample, and otherwise 0. An event loop samples at most one message a millisecond.
func (w *worker) sampleTime() uint32 {
	if w.now.uptime < w.nextSample {
		return 0
	}
	w.nextSample = w.now.uptime + time.Millisecond
	return max(uint32(w.now.uptime/time.Microsecond), 1)
}

// recordLatency records the latency of a sampled message that has just been written to a subscriber.
func (w *worker) recordLatency(sampledAt uint32) {
	took := int32(uint32(w.b.now().uptime/time.Microsecond) - sampledAt)
	w.b.counters.delivery.Observe(time.Duration(max(took, 0))*time.Microsecond, 1)
}

// Latencies returns how long a sample of messages took from their publisher's socket to a
// subscriber's, and how long the journal's commits took.
func (b *Broker) Latencies() (delivery, commit histogram.Snapshot) {
	return b.counters.delivery.Snapshot(), b.store.Commits()
}

// Counts returns Stats with the size of the store added, for which it may read the disk.
func (b *Broker) Counts() adminapi.Counts {
	c := b.Stats()
	c.DiskBytes = b.store.Size()
	return c
}

// Stats returns the counts that are in memory.
func (b *Broker) Stats() adminapi.Counts {
	n := &b.counters
	c := adminapi.Counts{
		Connections: n.online.Load(), Sessions: n.sessions.Load(), Subscriptions: n.subscriptions.Load(),
		Retained: b.store.Retained(), Queued: b.store.Queued(), BufferedBytes: b.env.Budget.Used(), InputBytes: b.input.Used(),
		PeakConnections: n.peak.Load(), Connects: n.connects.Load(), SessionsExpired: n.expired.Load(), Incidents: b.reporter.Counts(),
	}
	c.MessagesDropped = incident.MessagesLost(c.Incidents)
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, w := range b.workers {
		c.MessagesReceived += w.in.messages.Load()
		c.PacketsReceived += w.in.packets.Load()
		c.BytesReceived += w.in.bytes.Load()
		c.MessagesSent += w.out.messages.Load()
		c.PacketsSent += w.out.packets.Load()
		c.BytesSent += w.out.bytes.Load()
	}
	return c
}
