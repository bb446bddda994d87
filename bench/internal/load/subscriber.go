package load

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/weirmq/weir/core/mqtt"
)

// stream tracks the messages of one publisher at one subscriber, or at one shared subscription.
type stream struct {
	sequenceSet
	// reported is the stream's progress, which the publisher's window is based on. It may lag until
	// the current read has been handled.
	reported atomic.Int64
}

// sharing is the extra state of a stream that several subscribers share.
type sharing struct {
	mu sync.Mutex
	// highest holds each subscriber's highest sequence number, as long as the stream has gaps. A
	// late message counts as out of order only if its subscriber has already received a later message.
	highest map[int]int64
}

// subscriber is the receiving half of a client.
type subscriber struct {
	number  int
	first   int // the number of the publisher of streams[0]
	streams []stream
}

var errMalformedPublish = errors.New("the broker sent a malformed PUBLISH")

// onPublish decodes only the fields that it needs, since it accounts for most of the generator's work.
func (c *client) onPublish(h mqtt.Header, packet []byte) error {
	w, r := c.worker, c.worker.run
	qos, body := mqtt.QoS(h.Flags>>1&3), packet[h.Len:]
	if len(body) < 2 || qos > 2 {
		return errMalformedPublish
	}
	topicEnd := 2 + int(binary.BigEndian.Uint16(body))
	at := topicEnd + 2*int(min(qos, 1))
	if r.Version == mqtt.V5 && at <= len(body) {
		length, n := binary.Uvarint(body[at:])
		if n <= 0 || n > 4 {
			return errMalformedPublish
		}
		at += n + int(length)
	}
	if at > len(body) {
		return errMalformedPublish
	}
	switch qos {
	case 1:
		w.reply(mqtt.PUBACK, binary.BigEndian.Uint16(body[topicEnd:]))
	case 2:
		w.reply(mqtt.PUBREC, binary.BigEndian.Uint16(body[topicEnd:]))
	}
	const retained = 1 // the flag of a retained message, which another client published
	if c.sub == nil || h.Flags&retained != 0 || h.Size-h.Len-at != r.Payload {
		return nil
	}
	var s stamp
	var ours bool
	if !r.Stamped() {
		s.publisher, ours = r.publisherOf(body[2:topicEnd])
	} else if ours = len(body)-at >= stampSize; ours {
		s = readStamp(body[at:])
		ours = s.tag == r.tag
	}
	if !ours {
		return nil
	}
	if qos != r.QoS {
		w.abort(fmt.Errorf("the broker delivered at QoS %d what was published and subscribed to at QoS %d", qos, r.QoS))
	}
	w.count(c.sub, s)
	return nil
}

// publisherOf extracts the publisher's number from a topic.
func (r *run) publisherOf(topic []byte) (number uint32, ok bool) {
	if len(topic) <= len(r.Prefix) {
		return 0, false
	}
	digits, _, _ := bytes.Cut(topic[len(r.Prefix)+1:], []byte{'/'})
	for _, digit := range digits {
		if digit < '0' || digit > '9' {
			return 0, false
		}
		number = number*10 + uint32(digit-'0')
	}
	return number, len(digits) > 0
}

func (w *worker) count(sub *subscriber, s stamp) {
	r := w.run
	i := int(s.publisher) - sub.first
	if i < 0 || i >= len(sub.streams) {
		w.counts.Duplicated++ // the message was meant for another subscriber
		return
	}
	var v arrival
	st := &sub.streams[i]
	if r.sharing != nil {
		v = w.takeShared(st, sub, s)
	} else {
		if st != w.unreported {
			w.reportProgress()
			w.unreported, w.unreportedTo = st, r.publishers[s.publisher]
		}
		v = st.take(r.sequenceOf(s, st))
	}
	switch v {
	case repeated:
		w.counts.Duplicated++
		return
	case late:
		w.counts.Reordered++
	case inOrder:
	}
	w.counts.Delivered++
	if s.due != w.sampleDue {
		w.recordLatency()
		w.sampleDue = s.due
	}
	w.samples++
}

// sequenceOf returns a message's sequence number. A message without a stamp is assumed to be the next message.
func (r *run) sequenceOf(s stamp, st *stream) int64 {
	if r.Stamped() {
		return unwrapSequence(s.sequence, st.next)
	}
	return st.next
}

func (w *worker) takeShared(st *stream, sub *subscriber, s stamp) arrival {
	r := w.run
	shared := &r.sharing[s.publisher]
	shared.mu.Lock()
	defer shared.mu.Unlock()
	sequence := r.sequenceOf(s, st)
	v := st.take(sequence)
	if v == late && shared.highest[sub.number] <= sequence {
		v = inOrder
	}
	switch {
	case len(st.gaps) == 0:
		clear(shared.highest)
	case shared.highest == nil:
		shared.highest = map[int]int64{sub.number: sequence}
	case v == inOrder:
		shared.highest[sub.number] = sequence
	}
	if r.Window > 0 {
		st.reported.Store(st.seen)
		r.publishers[s.publisher].wake(w)
	}
	return v
}

// reportProgress tells a publisher how far its stream has advanced. It is called once for each
// series of messages from that publisher.
func (w *worker) reportProgress() {
	if st := w.unreported; st != nil && w.run.Window > 0 {
		st.reported.Store(st.next)
		w.unreportedTo.wake(w)
	}
	w.unreported = nil
}

// recordLatency records the latency of a series of messages that were due at the same time and
// arrived in the same read.
func (w *worker) recordLatency() {
	if w.samples > 0 && w.run.Stamped() {
		// In a closed loop, count by time of arrival too, because a slow broker may spend the whole
		// run on messages that were sent in the warm-up.
		if due := unwrapDue(w.sampleDue, w.now); w.measures(due) || w.run.Rate == 0 && w.now >= w.from {
			record(w.latency, w.now-due, w.samples)
		}
	}
	w.samples = 0
}
