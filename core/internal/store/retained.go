package store

import (
	"errors"
	"strings"
	"time"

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

// maxPageKeys limits the keys that are looked at for one page of retained messages.
const maxPageKeys = 4096

// RetainedRead reads one page of the retained messages that match a query, in steps.
type RetainedRead struct {
	// RetainedQuery is the query. The steps advance its From, which is "" after the last page.
	RetainedQuery
	// Room is the size of the messages at which the page ends.
	Room int
	// Messages has the messages that have been found, in topic order.
	Messages []*Message
	// Keys counts the keys that have been looked at, including deleted ones.
	Keys int
}

// ReadRetained runs all the steps of a RetainedRead whose Room is limit. next is the From of the following query.
func (s *Store) ReadRetained(q RetainedQuery, limit int) (messages []*Message, next string, err error) {
	r := RetainedRead{RetainedQuery: q, Room: limit}
	for more := true; more && err == nil; {
		more, err = s.StepRetained(&r, stepKeys)
	}
	return r.Messages, r.From, err
}

// NextStepKeys returns how many keys the next step should look at, for an owner whose steps have looked at earlier keys so
// far. The steps grow, so that a short read never waits for a long step in its own class.
func (r *RetainedRead) NextStepKeys(earlier int) int {
	if topic.Prefix(r.Filter) == r.Filter {
		return 1
	}
	return min(max(3*earlier, firstStepKeys), stepKeys)
}

// StepRetained looks at up to the given number of keys, and reports whether the page needs another step.
func (s *Store) StepRetained(r *RetainedRead, keys int) (more bool, err error) {
	// Narrow bounds keep the iterator from walking over deleted keys on either side. No topic contains the byte 0xFF.
	prefix, end := topic.Prefix(r.Filter), byte(0xFF)
	if prefix == r.Filter {
		end = 0
	}
	r.From = max(r.From, prefix)
	keys = min(keys, maxPageKeys-r.Keys)
	limit := keyLimit{left: keys, deadline: time.Now().Add(stepTime)}
	lower, upper := textKey(nil, retainedSpace, prefix), append(textKey(nil, retainedSpace, prefix), end)
	err = limit.iterate(s.db, lower, upper, func(iter *pebble.Iterator) error { return s.findRetained(r, iter) })
	r.Keys += keys - limit.left
	if limit.stoppedAt != nil {
		r.From = string(limit.stoppedAt[1:])
	}
	return r.From != "" && r.Room > 0 && r.Keys < maxPageKeys, err
}

// findRetained adds messages to the page until it is full or no more can match.
func (s *Store) findRetained(r *RetainedRead, iter *pebble.Iterator) error {
	for key := []byte(nil); r.Room > 0; {
		key = textKey(key, retainedSpace, r.From)
		if !iter.SeekGE(key) {
			r.From = ""
			return nil
		}
		name := string(iter.Key()[1:])
		matches, skipTo := topic.Seek(r.Filter, name)
		if !matches {
			r.From = skipTo
			if skipTo == "" {
				return nil
			}
			continue
		}
		r.From = name + "\x00"
		d := decoder{b: iter.Value()}
		v := d.retainedValue()
		if err := errors.Join(iter.Error(), d.check(iter.Key())); err != nil {
			return err
		}
		wanted := v.retainSeq <= r.RetainSeq || v.retainSeq <= r.Missed && min(v.QoS, r.QoS) == 0
		if wanted && (r.Except == "" || r.Except != string(v.publisher)) {
			r.Messages = append(r.Messages, s.retainedCache.keep(v.retainSeq, v.Message))
			r.Room -= v.Weight()
		}
	}
	return nil
}
