package simulation

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/weirmq/weir/core/internal/broker"
	brokersession "github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/mqtttest"
)

const consumerName, consumerAddress = "consumer", "consumers"

// consumerSession is one session of the consumer. It uses the broker as package core does.
type consumerSession struct {
	registration *broker.Consumer
	engine       *broker.ConsumerSession
	wire         *wire
	envelope     brokersession.Envelope // describes the next PUBLISH

	window       int
	inflight     []*receipt
	lastPosition uint64
}

// addConsumer gives half of the plans a consumer. It has a random source of its own, and leaves the clients' steps as they are.
func (p *plan) addConsumer() {
	g := &planner{Rand: rand.New(rand.NewPCG(p.seed, 3))}
	if g.chance(50) {
		return
	}
	p.consumer = &consumerOptions{pick(g, "#", "#", "a/#"), g.chance(50)}
	open := func() action {
		a := openConsumer{window: pick(g, 1, 3, 1000)}
		if p.clustered() {
			a.node = g.IntN(nodeCount)
		}
		return a
	}
	for range len(p.steps) / 4 {
		finish := finishConsumed{pick(g, 1, 2, 10), g.chance(30), g.chance(30)}
		s := step{action: pick[action](g, open(), open(), finish, finish, finish, finish, closeConsumer{}, retryParked{}), pace: pick(g, sequential, racing)}
		p.steps = slices.Insert(p.steps, g.IntN(len(p.steps)), s)
	}
	p.steps = slices.Insert(p.steps, 0, step{action: open()})
}

// waitingForCommits runs f, which blocks until its changes are committed. A single broker may lose its power meanwhile, since it
// then goes on without its disk. A node of a cluster would commit nothing more, so its power cut is put off.
func (r *run) waitingForCommits(f func(ctx context.Context) error) {
	if r.clusterNodes != nil {
		defer r.disk.arm(r.disk.disarm())
	}
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	if err := f(ctx); err != nil {
		fail(broken, "a request for the consumer has failed: %v", err)
	}
}

// openConsumer starts a session of the consumer, in place of any that it has.
type openConsumer struct{ node, window int }

func (a openConsumer) do(r *run, _ *client) {
	closeConsumer{}.do(r, nil)
	r.unstallAndWait()
	r.note("the consumer opens a session at node %d, with a window of %d", a.node, a.window)
	c, s := r.consumer, &consumerSession{wire: r.dialAt(a.node, consumerAddress), window: a.window}
	if c.declared == nil || c.declared.inDoubt {
		c.declared = r.begin(nil)
	}
	r.waitingForCommits(func(ctx context.Context) error { return s.open(ctx, r.machines()[a.node].broker, c.consumerOptions) })
	if !r.disk.dead() {
		r.confirm(c.declared)
	}
	c.session = s
	r.watch(s.wire)
	s.engine.SetWindow(a.window)
}

func (s *consumerSession) open(ctx context.Context, b *broker.Broker, o consumerOptions) (err error) {
	config := broker.ConsumerConfig{ConsumerSettings: store.ConsumerSettings{MaxBacklog: largeBacklog}, StoreQoS0: o.storeQoS0}
	if s.registration, err = b.NewConsumer(consumerName, config); err != nil {
		return err
	}
	s.registration.FirstAttemptDone()
	conn, answers := s.wire.conn, mqtt.NewReader(s.wire.conn, 256)
	request := func(packet []byte) error {
		_, writeErr := conn.Write(packet)
		_, _, err := answers.Next()
		return errors.Join(writeErr, err)
	}
	deadline, _ := ctx.Deadline()
	if err := errors.Join(conn.SetDeadline(deadline), request(mqtttest.NewConnect(s.registration.ClientID(), mqtttest.Persistent).Append(nil))); err != nil {
		return err
	}
	if s.engine, err = s.registration.Attach(ctx); err != nil {
		return err
	}
	sub := mqtt.Subscription{Filter: o.filter, QoS: 1, NoLocal: true, RetainAsPublished: true, RetainHandling: mqtt.SendNoRetained}
	return request((&mqtt.Subscribe{ID: 1, Subscriptions: []mqtt.Subscription{sub}}).Append(nil, mqtt.V5))
}

// dispatch passes the complete packets that have been collected to the model.
func (s *consumerSession) dispatch(m *model) {
	for w := s.wire; ; {
		h, err := mqtt.ParseHeader(w.unread)
		if err == nil && (h.Size == 0 || h.Size > len(w.unread)) {
			break
		}
		packet := bytes.Clone(w.unread[:h.Size])
		w.unread = w.unread[h.Size:]
		if err == nil && h.Type == brokersession.EnvelopeType {
			s.envelope = brokersession.DecodeEnvelope(packet[h.Len:])
			continue
		}
		p := consumed{id: uint64(s.envelope.ID), position: s.envelope.Seq}
		if err != nil || h.Type != mqtt.PUBLISH || p.Decode(mqtt.V5, h, packet) != nil {
			fail(protocol, "the consumer is sent %x", packet)
		}
		m.onConsumed(p)
	}
	if s.wire.eof {
		fail(protocol, "the consumer's connection is closed without a reason")
	}
}

// consumerSession returns nil unless the history has a consumer, and that has a session.
func (m *model) consumerSession() *consumerSession {
	if m.consumer == nil {
		return nil
	}
	return m.consumer.session
}

type closeConsumer struct{}

func (closeConsumer) do(r *run, _ *client) {
	if s := r.consumerSession(); s != nil {
		r.note("the consumer closes its session")
		r.hangUp(s.wire)
		s.registration.Close()
		r.consumer.session = nil
	}
}

// finishConsumed acknowledges or parks some of the consumer's inflight messages, and does not wait for the commit.
type finishConsumed struct {
	count        int
	newest, park bool
}

func (a finishConsumed) do(r *run, _ *client) {
	for n, s := 0, r.consumerSession(); s != nil && n < a.count && len(s.inflight) > 0; n++ {
		i := 0
		if a.newest {
			i = len(s.inflight) - 1
		}
		got := s.inflight[i]
		s.inflight = slices.Delete(s.inflight, i, i+1)
		// Parking restarts what was left of an expiry interval at the delivery, which the model does not follow.
		got.done, got.parked = r.begin(nil), a.park && len(got.Properties) == 0
		r.note("the consumer is done with position %d %s", got.position, word(got.parked, "and parks it"))
		if got.parked {
			s.park(got)
		} else {
			s.engine.Ack([]uint16{got.ID})
		}
	}
}

func (s *consumerSession) park(got *receipt) {
	ended, cancel := context.WithCancel(context.Background())
	cancel()
	m := store.Message{Topic: got.Topic, Payload: got.Payload, QoS: 1, Retain: got.Retain, Provenance: store.Provenance{ID: store.MessageID(got.id)}}
	if err := s.engine.Park(ended, got.ID, &m, "refused"); err != nil && !errors.Is(err, context.Canceled) {
		fail(broken, "%v cannot be parked: %v", got.message, err)
	}
}

// retryParked returns all parked messages to the consumer's backlog, as an operator would.
type retryParked struct{}

func (retryParked) do(r *run, _ *client) {
	r.unstallAndWait()
	if c := r.consumer; c.declared == nil || c.declared.inDoubt {
		return
	}
	r.note("an operator retries the parked messages")
	retry := r.begin(nil)
	for _, got := range r.consumer.receipts {
		if got.parked {
			got.retried = retry
		}
	}
	r.waitingForCommits(func(ctx context.Context) error {
		_, err := r.broker.ClientAdmin().ChangeParked(ctx, consumerName, 0, true)
		return err
	})
}

// drainConsumer ends a history for the consumer, which takes all that is in its backlog or parked.
func (r *run) drainConsumer() {
	if r.consumer == nil {
		return
	}
	retryParked{}.do(r, nil)
	openConsumer{window: 1000}.do(r, nil)
	for r.unstallAndWait(); len(r.consumer.session.inflight) > 0; r.unstallAndWait() {
		finishConsumed{count: never}.do(r, nil)
	}
}
