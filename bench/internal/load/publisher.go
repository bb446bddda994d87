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
	// writesPerTurn keeps a publisher with much to send from holding up its worker.
	writesPerTurn = 16
)

// publisher is the sending half of a client.
type publisher struct {
	client *client
	number int
	head   []byte // a PUBLISH up to its payload
	idAt   int    // where in that the packet id is

	sent  int64
	owed  int64 // what sent should be by now; in a closed loop, there is no end to it
	quota int64 // the broker's Receive Maximum
	acks  ledger

	// The streams before laggard are known to have reached wanted, so a fan-out is not scanned
	// from its start for every subscriber that reports.
	wanted  int64
	laggard int

	queued atomic.Bool
	behind *publisher // the next in the worker's queue
}

func newPublisher(c *client, number int) *publisher {
	r := c.worker.run
	template := mqtt.Publish{Topic: []byte(r.Topic(number)), Payload: r.padding, QoS: r.QoS}
	p := &publisher{client: c, number: number, head: template.AppendHead(nil, r.Version), quota: math.MaxInt32}
	if p.idAt = len(p.head) - 2; r.Version == mqtt.V5 {
		p.idAt-- // the length of the properties
	}
	return p
}

// nudge has the publisher's worker see whether it can send. Any worker may call it.
func (p *publisher) nudge(from *worker) {
	if owner := p.client.worker; !p.queued.Load() && !p.queued.Swap(true) && owner.queue.push(p) && owner != from {
		owner.loop.Wake()
	}
}

func (p *publisher) oweOne() {
	p.owed++
	p.client.worker.counts.owed++
	p.nudge(p.client.worker)
}

// pump sends what is owed, as far as the socket, the window and the broker's quota allow.
func (p *publisher) pump() {
	c, w := p.client, p.client.worker
	for range writesPerTurn {
		n := min(int64(w.run.Batch), p.quota, p.owed-p.sent)
		if n <= 0 || w.muted || c.state != online || c.conn.Blocked() || !p.mayReach(p.sent+n) {
			return
		}
		p.send(n)
	}
	p.nudge(w)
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
		p.wanted, p.laggard = total-window, p.number
	}
	for ; p.laggard < len(r.streams); p.laggard += r.Publishers {
		if r.streams[p.laggard].reported.Load() < p.wanted {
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
		if s.sequence = uint32(sequence); r.Stamped() {
			s.put(out[start+len(p.head):])
		}
	}
	w.out = out
	p.sent += n
	w.counts.Sent += n
	p.client.flush()
}

// dueAt is the schedule at a steady rate: the publishers take turns, a batch each. A message that
// is held back keeps its time, so a stall is not hidden by the messages that it delayed.
func (p *publisher) dueAt(sequence int64) time.Duration {
	w, r := p.client.worker, p.client.worker.run
	batch := int64(r.Batch)
	turn := sequence/batch*int64(r.Publishers) + int64(p.number)
	return w.began + time.Duration(float64(turn*batch)/r.Rate*float64(time.Second))
}

// acknowledged credits the latest message that was sent with that id.
func (p *publisher) acknowledged(id uint16) {
	last := p.sent - 1
	sequence := last - (last-int64(id-1)+packetIDs)%packetIDs
	if w := p.client.worker; sequence >= 0 && p.acks.take(sequence) != repeated {
		if w.counts.Acknowledged++; p.sent < p.owed {
			p.nudge(w)
		}
	}
}
