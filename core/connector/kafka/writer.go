package kafka

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
)

// writer is one producer.
//
// The order within a partition rests on this rule of franz-go: when a record batch fails, so does every record that is
// buffered behind it. A record that is buffered after the failure would overtake the failed ones. The writer therefore
// works in chunks: it buffers a whole chunk before any response is handled, and begins the next only if all went well.
type writer struct {
	sink      *Sink
	client    *kgo.Client
	causes    causeLog
	buffering responseGate
	// hasProduced is set once a record has been produced, which shows that the client knows the topic's partitions.
	hasProduced bool
	// produced holds the messages that Kafka took from a batch that ended in a refusal. They are skipped when they
	// come again in smaller batches, and are forgotten when their batch succeeds.
	produced map[identity]bool
}

// identity tells messages apart. The id and the position are not enough, since both can be 0.
type identity struct {
	id, position uint64
	time         int64
	topic        string
}

func identify(d *core.Delivery) identity {
	return identity{d.ID, d.Position, d.Time.UnixNano(), d.Topic}
}

// responseGate is a hook that delays the handling of responses while it is locked. Even with manual flushing, a goroutine
// of franz-go that is finishing one flush can send the first records of the next chunk.
type responseGate struct{ sync.Mutex }

// OnBrokerRead implements [kgo.HookBrokerRead].
func (g *responseGate) OnBrokerRead(kgo.BrokerMetadata, int16, int, time.Duration, time.Duration, error) {
	g.Lock()
	defer g.Unlock()
}

// chunkSize keeps the record batch of each partition within Kafka's default max.message.bytes.
const chunkSize = 1_000_000

// pending is a message on its way to Kafka.
type pending struct {
	delivery *core.Delivery
	record   *kgo.Record
	// err is the record's result, once its chunk has been flushed.
	err error
}

func (w *writer) Write(ctx context.Context, batch []core.Delivery) error {
	ctx, cancel := w.begin(ctx, w.sink.writeTimeout)
	defer cancel()
	messages := make([]pending, 0, len(batch))
	for i := range batch {
		if d := &batch[i]; !w.produced[identify(d)] {
			messages = append(messages, pending{delivery: d, record: newRecord(d)})
		}
	}
	for sent := 0; sent < len(messages); {
		chunk := w.nextChunk(messages[sent:])
		sent += len(chunk)
		refusal, err := w.produce(ctx, chunk)
		if err != nil {
			return w.outage(ctx, "produce to", err)
		}
		if refusal != nil {
			for _, m := range messages[:sent] {
				if m.err == nil {
					w.produced[identify(m.delivery)] = true
				}
			}
			return refusal
		}
		w.hasProduced = true
	}
	for i := 0; i < len(batch) && len(w.produced) > 0; i++ {
		delete(w.produced, identify(&batch[i]))
	}
	return nil
}

// nextChunk returns the first messages that fit in chunkSize, and at least one.
func (w *writer) nextChunk(messages []pending) []pending {
	// Until the client knows the partitions, it buffers records on a goroutine of its own, which responseGate does not cover.
	if !w.hasProduced {
		return messages[:1]
	}
	size := 0
	for i, m := range messages {
		if size += maxSize(m.record); size > chunkSize && i > 0 {
			return messages[:i]
		}
	}
	return messages
}

// produce sends a chunk and waits for the result of each record. It returns an error if any result is an outage.
func (w *writer) produce(ctx context.Context, chunk []pending) (refusal *connector.Refusal, err error) {
	var results sync.WaitGroup
	results.Add(len(chunk))
	w.buffering.Lock()
	for i := range chunk {
		w.client.Produce(ctx, chunk[i].record, func(_ *kgo.Record, err error) {
			chunk[i].err = err
			results.Done()
		})
	}
	w.buffering.Unlock()
	if err := w.client.Flush(ctx); err != nil {
		return nil, err
	}
	results.Wait() // Flush does not wait for a record that failed before it was buffered
	for _, m := range chunk {
		if m.err != nil && !isCausedByRecord(m.err) {
			return nil, m.err
		}
		if m.err != nil && refusal == nil {
			refusal = &connector.Refusal{Cause: m.err}
		}
	}
	return refusal, nil
}

func isCausedByRecord(err error) bool {
	return errors.Is(err, kerr.MessageTooLarge) || errors.Is(err, kerr.RecordListTooLarge) ||
		errors.Is(err, kerr.InvalidRecord) || errors.Is(err, kerr.InvalidTimestamp)
}

// Ping asks for the topic's metadata, and so also finds a topic that is missing or forbidden.
func (w *writer) Ping(ctx context.Context) error {
	ctx, cancel := w.begin(ctx, w.sink.connectTimeout)
	defer cancel()
	request := kmsg.NewPtrMetadataRequest()
	request.Topics = []kmsg.MetadataRequestTopic{{Topic: &w.sink.topic}}
	request.AllowAutoTopicCreation = false
	response, err := request.RequestWith(ctx, w.client)
	if err == nil && len(response.Topics) > 0 {
		err = kerr.ErrorForCode(response.Topics[0].ErrorCode)
	}
	if err != nil {
		return w.outage(ctx, "look up", err)
	}
	return nil
}

// begin returns the context for a Write or a Ping, and forgets the failures of earlier calls.
func (w *writer) begin(ctx context.Context, timeout time.Duration) (context.Context, context.CancelFunc) {
	w.causes.clear()
	return context.WithTimeoutCause(ctx, timeout, fmt.Errorf("timeout after %v", timeout))
}

func (w *writer) Close() { w.client.Close() }
