package load

import (
	"encoding/binary"
	"math"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/core/mqtt"
)

const (
	packetIDs = math.MaxUint16
	// maxWritesAtOnce keeps a publisher with much to send from blocking its worker's other clients.
	maxWritesAtOnce = 16
)

// publisher is the sending half of a client.
type publisher struct {
	client *client
	number int
	head   []byte // an encoded PUBLISH without its payload
	idAt   int    // the offset of the packet id in head

	sent      int64
	scheduled int64 // how many messages should have been sent by now; unlimited in a closed loop
	quota     int64 // the broker's Receive Maximum
	acks      sequenceSet

	// This publisher's streams before the index nextToCheck are known to have reached wanted. That
	// avoids scanning a fan-out from its start each time that a subscriber reports progress.
	wanted      int64
	nextToCheck int

	queued atomic.Bool
	next   *publisher // the next publisher in the worker's queue
}

func newPublisher(c *client, number int) *publisher {
	r := c.worker.run
	template := mqtt.Publish{Topic: []byte(r.Topic(number)), Payload: r.padding, QoS: r.QoS, Retain: r.Retain}
	p := &publisher{client: c, number: number, head: template.AppendHead(nil, r.Version), quota: math.MaxInt32}
	p.idAt = len(p.head) - 2
	if r.Version == mqtt.V5 {
		p.idAt-- // skip the properties' length byte
	}
	return p
}

// wake queues the publisher, so that its worker checks whether it can send. Any worker may call wake.
func (p *publisher) wake(from *worker) {
	if owner := p.client.worker; !p.queued.Load() && !p.queued.Swap(true) && owner.queue.push(p) && owner != from {
		owner.loop.Wake()
	}
}

func (p *publisher) scheduleOne() {
	p.scheduled++
	p.client.worker.counts.scheduled++
	p.wake(p.client.worker)
}

// sendScheduled sends the scheduled messages, as far as the socket, the window and the broker's
// Receive Maximum allow.
func (p *publisher) sendScheduled() {
	c, w := p.client, p.client.worker
	for range maxWritesAtOnce {
		n := min(int64(w.run.Batch), p.quota, p.scheduled-p.sent)
		if n <= 0 || w.sendingStopped || c.state != online || c.conn.Blocked() || !p.mayReach(p.sent+n) {
			return
		}
		p.send(n)
	}
	p.wake(w)
}

func (p *publisher) mayReach(total int64) bool {
	r := p.client.worker.run
	window := int64(r.Window)
	if r.QoS > 0 {
		if open := total - p.acks.seen; open > p.quota || window > 0 && open > window || total-p.acks.floor() > packetIDs {
			return false
		}
	}
	if window == 0 || total <= window {
		return true
	}
	if p.wanted != total-window {
		p.wanted, p.nextToCheck = total-window, p.number
	}
	for ; p.nextToCheck < len(r.streams); p.nextToCheck += r.Publishers {
		if r.streams[p.nextToCheck].reported.Load() < p.wanted {
			return false
		}
	}
	return true
}

// send writes n messages at once.
func (p *publisher) send(n int64) {
	w, r := p.client.worker, p.client.worker.run
	s := stamp{tag: r.tag, publisher: uint32(p.number)}
	if r.Rate == 0 {
		s.due = uint64(w.readClock().Microseconds())
	}
	out := w.out
	for sequence := p.sent; sequence < p.sent+n; sequence++ {
		start := len(out)
		out = append(append(out, p.head...), r.padding...)
		if r.QoS > 0 {
			binary.BigEndian.PutUint16(out[start+p.idAt:], uint16(sequence%packetIDs)+1)
		}
		if r.Rate > 0 {
			s.due = uint64(p.dueAt(sequence).Microseconds())
		}
		s.sequence = uint32(sequence)
		if r.Stamped() {
			s.put(out[start+len(p.head):])
		}
	}
	w.out = out
	p.sent += n
	w.counts.Sent += n
	p.client.flush()
}

// dueAt returns when a message is due at a steady rate, at which the publishers send one batch each
// in rotation. A message that is delayed keeps its due time, so its latency includes the stall that delayed it.
func (p *publisher) dueAt(sequence int64) time.Duration {
	w, r := p.client.worker, p.client.worker.run
	batch := int64(r.Batch)
	turn := sequence/batch*int64(r.Publishers) + int64(p.number)
	return w.began + time.Duration(float64(turn*batch)/r.Rate*float64(time.Second))
}

// acknowledged records the acknowledgement of the latest message that was sent with the given id.
func (p *publisher) acknowledged(id uint16) {
	last := p.sent - 1
	sequence := last - (last-int64(id-1)+packetIDs)%packetIDs
	w := p.client.worker
	if sequence >= 0 && p.acks.take(sequence) != repeated {
		w.counts.Acknowledged++
		if p.sent < p.scheduled {
			p.wake(w)
		}
	}
}
