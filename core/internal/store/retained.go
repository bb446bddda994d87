package store

import (
	"errors"
	"strings"

	"github.com/cockroachdb/pebble/v2"

	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/topic"
	"github.com/weirmq/weir/core/mqtt"
)

// LastRetainSeq returns the RetainSeq of the last retained message that was committed. Call it only before Start.
func (s *Store) LastRetainSeq() uint64 { return s.state.lastRetainSeq }

func expiryKey(dst []byte, at Time, topic string) []byte {
	return append(idKey(dst, expirySpace, at), topic...)
}

// retainedValue is the value of a retained topic. It borrows its bytes.
type retainedValue struct {
	retainSeq uint64
	// publisher is the whole client id, which No Local needs.
	publisher []byte
	*Message
}

func (d *decoder) retainedValue() retainedValue {
	v := retainedValue{d.uint(), d.bytes(), d.message()}
	v.Publisher = strings.Clone(cutPublisher(borrow.String(v.publisher)))
	if len(d.b) > 0 {
		v.ID, v.ReceivedAt = MessageID(d.uint()), d.time()
	}
	return v
}

func appendRetained(dst []byte, retainSeq uint64, m *Message) []byte {
	return appendInts(m.append(appendBytes(appendInts(dst, retainSeq), m.Publisher)), uint64(m.ID), uint64(m.ReceivedAt))
}

func (b *batch) writeRetained() {
	for name, p := range b.pendingRetained {
		var oldExpiry Time
		b.key = textKey(b.key, retainedSpace, name)
		existed, err := get(b.db, b.key, func(d *decoder) {
			if shrinks := len(d.b) - len(p.Message.Payload); shrinks > len(d.b)/2 {
				b.freed.add(b.key, int64(shrinks))
			}
			oldExpiry = d.retainedValue().ExpiresAt
		})
		b.check(err)
		if oldExpiry != 0 {
			b.delete(expiryKey(b.key, oldExpiry, name))
		}
		b.retained -= flag(existed)
		if len(p.Message.Payload) == 0 { // [MQTT-3.3.1-6], [MQTT-3.3.1-7]
			if existed {
				b.delete(textKey(b.key, retainedSpace, name))
			}
			continue
		}
		b.putRetained(name, p)
	}
	clear(b.pendingRetained)
}

func (b *batch) putRetained(name string, p *Publish) {
	b.retained++
	b.lastMessage = max(b.lastMessage, p.Message.ID)
	b.set(textKey(b.key, retainedSpace, name), appendRetained(b.value[:0], p.RetainSeq, p.Message))
	if at := p.Message.ExpiresAt; at != 0 {
		b.set(expiryKey(b.key, at, name), nil)
		b.nextExpiry = min(b.nextExpiry, at)
	}
}

// sweep is the record that deletes the retained messages that have expired by now.
type sweep struct{ now Time }

func (r sweep) apply(b *batch) { b.sweepTo = r.now }
func (sweep) weight() int      { return fixedWeight{}.weight() }

func (b *batch) sweepRetained() {
	if b.sweepTo == 0 {
		return
	}
	allowance, from := cleanupBatch, b.nextExpiry
	b.nextExpiry = Never
	b.check(scan(b.db, idKey(nil, expirySpace, from), []byte{expirySpace + 1}, func(key []byte, _ *decoder) bool {
		at, name := Time(keyID(key)), key[min(idKeyLen, len(key)):]
		allowance--
		if at > b.sweepTo || allowance < 0 {
			b.nextExpiry = at
			return false
		}
		if b.pendingRetained[string(name)] == nil { // otherwise this batch replaces the message anyway
			b.delete(append(b.key[:0], key...))
			b.key = textKey(b.key, retainedSpace, name)
			_, err := get(b.db, b.key, func(d *decoder) {
				b.freed.add(b.key, int64(len(d.b)))
				allowance -= len(d.b) / 4096 // a large value counts for more, as it takes longer to read
			})
			b.check(err)
			b.delete(b.key)
			b.retained--
		}
		return true
	}))
	if b.nextExpiry > b.sweepTo {
		b.sweepTo = 0
	}
}

// RetainedQuery selects retained messages.
type RetainedQuery struct {
	Filter string
	// From is the first topic to look at, in byte order.
	From string
	// RetainSeq is the highest Publish.RetainSeq to return.
	RetainSeq uint64
	// Missed is a higher limit than RetainSeq for the messages that a subscription with this QoS would receive at QoS
	// 0. Those were not queued for the session while it was offline.
	Missed uint64
	QoS    mqtt.QoS
	// Except, unless empty, is a client id whose own messages are left out.
	Except string
}

// maxSteps limits the keys that one ReadRetained looks at, so that a filter that matches few of many topics does not
// occupy a goroutine of the ReadPool for long.
const maxSteps = 4096

// ReadRetained returns matching messages in topic order, and stops once their size reaches limit. next is the From of
// the following query, or "" at the end.
func (s *Store) ReadRetained(q RetainedQuery, limit int) (messages []*Message, next string, err error) {
	// Narrow bounds keep the iterator from walking over deleted keys on either side. No topic contains the byte 0xFF.
	prefix, end := topic.Prefix(q.Filter), byte(0xFF)
	if prefix == q.Filter {
		end = 0
	}
	bounds := pebble.IterOptions{
		LowerBound: textKey(nil, retainedSpace, prefix),
		UpperBound: append(textKey(nil, retainedSpace, prefix), end),
	}
	iter, err := s.db.NewIter(&bounds)
	if err != nil {
		return nil, "", err
	}
	defer func() { err = errors.Join(err, iter.Close()) }()
	next = max(q.From, prefix)
	var key []byte
	for steps := 0; steps < maxSteps && limit > 0; steps++ {
		key = textKey(key, retainedSpace, next)
		if !iter.SeekGE(key) {
			return messages, "", nil
		}
		name := string(iter.Key()[1:])
		matches, skipTo := topic.Seek(q.Filter, name)
		if !matches {
			next = skipTo
			if next == "" {
				break
			}
			continue
		}
		next = name + "\x00"
		d := decoder{b: iter.Value()}
		v := d.retainedValue()
		retainSeq, m := v.retainSeq, v.Message
		if err := errors.Join(iter.Error(), d.check(iter.Key())); err != nil {
			return nil, "", err
		}
		wanted := retainSeq <= q.RetainSeq || retainSeq <= q.Missed && min(m.QoS, q.QoS) == 0
		if wanted && (q.Except == "" || q.Except != string(v.publisher)) {
			messages = append(messages, s.retainedCache.keep(retainSeq, m))
			limit -= m.Weight()
		}
	}
	return messages, next, nil
}
