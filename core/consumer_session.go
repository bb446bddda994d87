package core

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/broker"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// ConsumerSession is one period in which a [Consumer] takes messages. Those that it has not acknowledged when the session ends
// are delivered again in the next session. After a crash, that also holds for those that it acknowledged in the last moments.
//
// Only one goroutine at a time may call Next. The same holds for Publish, FreePacketID and Flush together. Any goroutine may
// call the other methods.
type ConsumerSession struct {
	consumer     *Consumer
	conn         *inProcessConn
	engine       *broker.ConsumerSession
	facts        broker.ConsumerFacts
	stopWatching func() bool
	ended        sync.Once

	// These fields belong to Next.
	packets  []byte           // scratch space for the packets of a batch
	envelope session.Envelope // describes the next PUBLISH
	err      error            // why the session has ended

	// These fields belong to Publish.
	maxPacket int
	unsent    []byte
	published int // the messages in unsent
}

// Batch is the result of [ConsumerSession.Next]. At least one of its lists has an element.
type Batch struct {
	Deliveries []Delivery
	// Acks is only for a consumer that acts as a bridge. It has a PUBREL for each [ConsumerSession.Release] that is on disk, and
	// repeats those in the next session until the delivery is acknowledged. It also has the PUBACK or PUBREC for each
	// [ConsumerSession.Publish], and the PUBCOMP for each [ConsumerSession.FreePacketID].
	Acks []mqtt.Ack
}

// ID returns a random text that tells the consumer apart from all others, also from those of the same name at other brokers. It
// stays the same until the consumer is deleted.
func (s *ConsumerSession) ID() string { return s.facts.ID }

// SetWindow sets how many stored messages may be delivered and not yet acknowledged, up to 32,767.
func (s *ConsumerSession) SetWindow(n int) { s.engine.SetWindow(n) }

// Next waits for messages, and returns those that are ready: up to about 64 KiB, or one larger message. They come in the order
// in which they were stored. Any error other than that of ctx means that the session has ended. The error is
// [ErrClosed] if the broker has been closed.
func (s *ConsumerSession) Next(ctx context.Context) (batch Batch, err error) {
	for s.err == nil && len(batch.Deliveries)+len(batch.Acks) == 0 {
		publishes := 0
		s.packets = s.packets[:0]
		for len(s.packets) == 0 || s.conn.reader.Ready() {
			h, packet, err := s.conn.next(ctx)
			if err != nil && err == ctx.Err() { //nolint:errorlint // next does not wrap it
				return batch, err
			}
			if err != nil {
				s.err = s.causeOfEnd(err)
				break
			}
			s.packets = append(s.packets, packet...)
			if h.Type == mqtt.PUBLISH {
				publishes++
			}
		}
		batch.Deliveries = make([]Delivery, 0, publishes)
		if err := s.decode(bytes.Clone(s.packets), &batch); err != nil {
			s.err = err
		}
		if cap(s.packets) > 1<<20 {
			s.packets = nil
		}
	}
	if len(batch.Deliveries)+len(batch.Acks) == 0 {
		return batch, s.err
	}
	return batch, nil
}

// causeOfEnd turns an error of the session's connection into one for the program.
func (s *ConsumerSession) causeOfEnd(err error) error {
	if errors.Is(err, net.ErrClosed) {
		err = broker.ErrSessionEnded
	}
	return cmp.Or(context.Cause(s.consumer.running), err)
}

// decode adds whole packets to a batch, which then points into them.
func (s *ConsumerSession) decode(packets []byte, batch *Batch) (err error) {
	for len(packets) > 0 && err == nil {
		h, _ := mqtt.ParseHeader(packets) // the reader has parsed it before
		packet := packets[:h.Size:h.Size]
		packets = packets[h.Size:]
		switch h.Type {
		case session.EnvelopeType:
			s.envelope = session.DecodeEnvelope(packet[h.Len:])
		case mqtt.PUBLISH:
			var p mqtt.Publish
			if err = p.Decode(mqtt.V5, h, packet); err == nil {
				batch.Deliveries = append(batch.Deliveries, s.delivery(&p))
			}
		case mqtt.SUBACK: // the answer to ResendRetained
		default:
			var ack mqtt.Ack
			if err = ack.Decode(mqtt.V5, h, packet); err == nil {
				batch.Acks = append(batch.Acks, ack)
			}
		}
	}
	return err
}

func (s *ConsumerSession) delivery(p *mqtt.Publish) Delivery {
	e := &s.envelope
	at := e.ReceivedAt.UTC()
	if e.ReceivedAt == 0 {
		at = time.Now().UTC()
	}
	if len(p.Properties) == 0 { // the decoder gives nil or an empty slice, depending on the packet's flags
		p.Properties = nil
	}
	return Delivery{
		Message: Message{borrow.String(p.Topic), p.Payload, e.QoS, p.Retain, slices.Clip(p.Properties)},
		ID:      uint64(e.ID), Time: at, ClientID: e.Publisher, Position: e.Seq,
		PacketID: p.ID, Redelivered: p.Dup, TwoPhase: p.QoS == 2 && s.consumer.config.TwoPhase,
	}
}

// Ack acknowledges the deliveries with the given packet ids, in any order, and so removes their messages from the backlog. It
// does not wait for the disk. The packet id 0, of a message that is not stored, only counts the message as delivered.
func (s *ConsumerSession) Ack(packetIDs ...uint16) { s.engine.Ack(packetIDs) }

// Park takes the place of Ack for a message that can never be delivered as things are. The message leaves the backlog, and is
// kept with its cause until an operator retries or drops it. Park returns once that is on disk. It fails, and changes nothing,
// if the parked messages have reached [ConsumerConfig.MaxBacklog].
func (s *ConsumerSession) Park(ctx context.Context, d *Delivery, cause error) error {
	m := store.Message{Topic: []byte(d.Topic), Payload: d.Payload, Properties: d.Properties, QoS: d.QoS, Retain: d.Retain}
	m.Provenance = store.Provenance{ID: store.MessageID(d.ID), ReceivedAt: store.Time(d.Time.UnixMilli()), Publisher: d.ClientID}
	return s.consumer.b.untilClosed(ctx, func(ctx context.Context) error { return s.engine.Park(ctx, d.PacketID, &m, cause.Error()) })
}

// State returns what [ConsumerSession.SaveState] had last stored when the session was opened.
func (s *ConsumerSession) State() string { return s.facts.State }

// maxState bounds a consumer's state, which is written again with each parked message.
const maxState = 1 << 20

// SaveState stores up to 1 MiB for the consumer's later sessions, at any node, and waits until that is on disk.
func (s *ConsumerSession) SaveState(ctx context.Context, state string) error {
	if len(state) > maxState {
		return fmt.Errorf("the state has %d bytes; the limit is %d", len(state), maxState)
	}
	return s.consumer.b.untilClosed(ctx, func(ctx context.Context) error { return s.engine.SaveState(ctx, state) })
}

// Close ends the session.
func (s *ConsumerSession) Close() {
	s.stopWatching()
	s.end()
}

func (s *ConsumerSession) end() {
	s.ended.Do(func() {
		_ = s.conn.Close() // it never fails
		s.consumer.idle <- struct{}{}
	})
}
