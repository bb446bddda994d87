package bench

import (
	"encoding/binary"
	"math"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/core/mqtt"
)

// A payload is the run's tag, the publisher's number, a sequence number and the time at which
// the message was due, then padding.
const (
	payloadSize = 64
	atPublisher = 4
	atSequence  = 8
	atDue       = 16
)

type publisher struct {
	*client
	run    *run
	packet []byte // a PUBLISH, whose id and payload are rewritten for each message
	buf    []byte

	// Subscribers report in received; acked counts PUBACKs. Both ring wake.
	subscribers []*stream
	acked       atomic.Int64
	sent        atomic.Int64
	wake        chan struct{}
}

func (r *run) newPublisher(number int) *publisher {
	payload := make([]byte, payloadSize)
	binary.LittleEndian.PutUint32(payload, r.tag)
	binary.LittleEndian.PutUint32(payload[atPublisher:], uint32(number))
	template := mqtt.Publish{Topic: []byte(topicOf(number)), Payload: payload, QoS: r.qos}
	return &publisher{run: r, packet: template.Append(nil, version), wake: make(chan struct{}, 1)}
}

func (p *publisher) ring() {
	select {
	case p.wake <- struct{}{}:
	default:
	}
}

// send writes n messages at once.
func (p *publisher) send(n int, due time.Duration) error {
	payload, first := p.packet[len(p.packet)-payloadSize:], p.sent.Load()
	binary.LittleEndian.PutUint64(payload[atDue:], uint64(due))
	p.buf = p.buf[:0]
	for seq := first; seq < first+int64(n); seq++ {
		if p.run.qos > 0 {
			binary.BigEndian.PutUint16(p.packet[len(p.packet)-payloadSize-2:], uint16(seq%math.MaxUint16)+1)
		}
		binary.LittleEndian.PutUint64(payload[atSequence:], uint64(seq))
		p.buf = append(p.buf, p.packet...)
	}
	p.sent.Add(int64(n))
	_, err := p.Write(p.buf)
	return err
}

// reached reports whether the first n messages have been received by all, and acknowledged.
func (p *publisher) reached(n int64) bool {
	if p.run.qos > 0 && p.acked.Load() < n {
		return false
	}
	for i := len(p.subscribers) - 1; i >= 0; i-- { // the last is usually served last
		if p.subscribers[i].next.Load() < n {
			return false
		}
	}
	return true
}

// flood publishes as fast as the window allows.
func (p *publisher) flood() error {
	r := p.run
	for !r.stopping.Load() {
		if !p.reached(p.sent.Load() + int64(r.batch-r.window)) {
			<-p.wake
		} else if err := p.send(r.batch, r.elapsed()); err != nil {
			return err
		}
	}
	return nil
}

func (p *publisher) readAcks() error {
	for n := int64(0); ; {
		h, _, err := p.reader.Next()
		if err != nil {
			return err
		}
		if h.Type == mqtt.PUBACK {
			n++
		}
		if !p.reader.Ready() {
			p.acked.Store(n)
			p.ring()
		}
	}
}

// pace has the publishers take turns at a steady rate. Latency counts from when a message was
// due, so a stall is not hidden by the messages that it held back.
func (r *run) pace() error {
	interval, start := time.Second/time.Duration(r.rate), r.elapsed()
	for i := 0; !r.stopping.Load(); i++ {
		due := start + time.Duration(i)*interval
		time.Sleep(due - r.elapsed())
		if err := r.publishers[i%len(r.publishers)].send(1, due); err != nil {
			return err
		}
	}
	return nil
}
