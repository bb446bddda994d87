package broker

import (
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/internal/adminapi"
	"github.com/weirmq/weir/internal/histogram"
)

type counters struct {
	sockets atomic.Int64
	// online counts the connections that have a session, and admitted those that have had
	// one and are not closed yet.
	online, withSession     atomic.Int64
	sessions, subscriptions atomic.Int64
	connects, peak, expired atomic.Int64
	delivery                histogram.Histogram
}

func (c *counters) connected(online int64) {
	c.connects.Add(1)
	for peak := c.peak.Load(); online > peak && !c.peak.CompareAndSwap(peak, online); {
		peak = c.peak.Load()
	}
}

// traffic is one direction of one loop.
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

// sampleTime returns the store.Message.Timed of the message at hand. A loop times one a millisecond at most.
func (w *worker) sampleTime() uint32 {
	if w.now.uptime < w.nextSample {
		return 0
	}
	w.nextSample = w.now.uptime + time.Millisecond
	return max(uint32(w.now.uptime/time.Microsecond), 1)
}

// recordLatency notes that a timed message has been written.
func (w *worker) recordLatency(timed uint32) {
	took := int32(uint32(w.b.now().uptime/time.Microsecond) - timed)
	w.b.counters.delivery.Observe(time.Duration(max(took, 0))*time.Microsecond, 1)
}

// Latencies returns how long a sample of messages took from their publisher's socket to a
// subscriber's, and how long the journal's commits took.
func (b *Broker) Latencies() (delivery, commit histogram.Snapshot) {
	return b.counters.delivery.Snapshot(), b.store.Commits()
}

// Counts returns the current counts. It may look at the disk.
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
