package broker

import (
	"context"
	"crypto/rand"
	"errors"
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
)

// consumerState is the part of a client that only a durable consumer has. The client's mutex guards it.
type consumerState struct {
	record store.Consumer
	// env is the broker's, with the consumer's own limit on the backlog.
	env session.Env
	// qos0 is the policy for the subscriptions that the consumer makes.
	qos0 store.QoS0Policy
	// declaredBy is the Consumer whose filters the session has, or nil.
	declaredBy *Consumer
	throughput throughput
	// oldestReceivedAt is the store.Time that readOldest has found last. It needs no lock.
	oldestReceivedAt atomic.Int64
	// changingParked holds a token while an operator's request changes the parked messages. parkedLSN covers all such changes.
	changingParked chan struct{}
	parkedLSN      store.LSN
}

// consumer returns nil unless the client is a durable consumer. It needs the client's mutex.
func (cl *client) consumer() *consumerState {
	if extra := cl.extra.Load(); extra != nil {
		return extra.consumer
	}
	return nil
}

// becomeConsumer makes the client a durable consumer, or applies its new settings. It needs the client's mutex.
func (cl *client) becomeConsumer(record store.Consumer) {
	if cl.consumer() == nil {
		cl.b.consumers.setOwned(cl.id, cl)
	}
	cl.session.SetEnv(cl.setConsumerRecord(record), cl.b.now().wall)
	cl.CheckBacklog()
}

// setConsumerRecord returns the Env that the session must have from now on. It needs the client's mutex, unless no other
// goroutine can reach the client yet.
func (cl *client) setConsumerRecord(record store.Consumer) *session.Env {
	if cl.consumer() == nil {
		cl.ensureExtra().consumer = &consumerState{changingParked: make(chan struct{}, 1)}
	}
	state := cl.consumer()
	state.record, state.env = record, cl.b.env
	state.env.MaxBacklog, state.env.Trim = record.MaxBacklog, !record.RefuseWhenFull
	return &state.env
}

// endConsumer is called when any session leaves the memory. It needs the client's mutex.
func (cl *client) endConsumer() {
	if cl.consumer() != nil {
		cl.extra.Load().consumer = nil
		cl.b.consumers.setOwned(cl.id, nil)
	}
}

// ErrSessionEnded is the error of a ConsumerSession whose connection has ended.
var ErrSessionEnded = errors.New("the consumer's session has ended")

// ConsumerSession is the broker's end of a consumer's connection. Any goroutine may call its methods. Once the connection has
// ended, they change nothing.
type ConsumerSession struct {
	owner *Consumer
	cl    *client
	conn  *conn
}

// Attach is called once the consumer's connection has its CONNACK. It stores the consumer's settings.
func (c *Consumer) Attach(ctx context.Context) (*ConsumerSession, error) {
	s := &ConsumerSession{owner: c}
	sh := c.b.clients.lock(c.clientID)
	if s.cl = sh.clients[c.clientID]; s.cl != nil {
		s.cl.mu.Lock()
		if s.cl.session.Attached() {
			s.conn = s.cl.conn
		}
		s.cl.mu.Unlock()
	}
	sh.mu.Unlock()
	if s.conn == nil {
		return nil, ErrSessionEnded
	}
	return s, s.commit(ctx, s.configure)
}

func (s *ConsumerSession) configure() (lsn store.LSN, _ error) {
	cl, config := s.cl, &s.owner.config
	record := store.Consumer{Queue: cl.queue, ID: rand.Text(), ConsumerSettings: config.ConsumerSettings}
	state := cl.consumer()
	if state != nil {
		record = state.record
		if !config.Retiring {
			record.ConsumerSettings = config.ConsumerSettings
		}
	}
	if state == nil || record != state.record {
		lsn = cl.session.AppendChanges(record)
		cl.becomeConsumer(record)
	}
	cl.consumer().qos0 = store.StoreRetainedQoS0
	if config.StoreQoS0 {
		cl.consumer().qos0 = store.StoreAllQoS0
	}
	cl.session.DoubtReceivedIDs()
	return lsn, nil
}

// locked calls f with the client's mutex held, unless the connection has ended.
func (s *ConsumerSession) locked(f func()) {
	s.cl.mu.Lock()
	defer s.cl.mu.Unlock()
	if s.cl.conn == s.conn {
		f()
	}
}

// commit is like locked, and then waits until the LSN that change has returned is durable.
func (s *ConsumerSession) commit(ctx context.Context, change func() (store.LSN, error)) error {
	var lsn store.LSN
	err := ErrSessionEnded
	s.locked(func() { lsn, err = change() })
	if err != nil {
		return err
	}
	return s.cl.b.awaitDurable(ctx, lsn)
}

// ConsumerFacts has the stored id, state and topic filters of a consumer, which it reads when it connects.
type ConsumerFacts struct {
	ID, State string
	Filters   []string
	// Declared is set if the filters are those of this Consumer.
	Declared bool
}

// Facts fails only if the connection has ended.
func (s *ConsumerSession) Facts() (facts ConsumerFacts, err error) {
	err = ErrSessionEnded
	s.locked(func() {
		state := s.cl.consumer()
		facts, err = ConsumerFacts{state.record.ID, state.record.State, s.cl.filters(), state.declaredBy == s.owner}, nil
	})
	return facts, err
}

// filters returns the client's topic filters. It needs the client's mutex.
func (cl *client) filters() []string {
	filters := []string{}
	for sub := range cl.subs.all {
		filters = append(filters, sub.filter)
	}
	return filters
}

// MarkDeclared records that the session has the filters of this Consumer.
func (s *ConsumerSession) MarkDeclared() { s.locked(func() { s.cl.consumer().declaredBy = s.owner }) }

// SaveState stores the consumer's own state.
func (s *ConsumerSession) SaveState(ctx context.Context, state string) error {
	return s.commit(ctx, func() (store.LSN, error) {
		record := &s.cl.consumer().record
		record.State = state
		return s.cl.session.AppendChanges(*record), nil
	})
}

// SetWindow sets how many stored messages may be unacknowledged.
func (s *ConsumerSession) SetWindow(n int) {
	s.locked(func() { s.cl.session.SetWindow(uint16(min(max(n, 0), session.MaxWindow)), s.cl.b.now().wall) })
}

// Ack ends the deliveries with the given packet ids. An id of 0 stands for a message that was not stored, and is only counted.
func (s *ConsumerSession) Ack(ids []uint16) {
	s.locked(func() {
		delivered := &s.cl.consumer().throughput.delivered
		for _, id := range ids {
			if id == 0 || s.cl.session.Complete(id, session.Acknowledged) {
				*delivered++
			}
		}
		s.cl.session.SendPending(s.cl.b.now().wall)
		s.cl.CheckBacklog()
	})
}

// Release does for the QoS 2 deliveries with the given packet ids what their PUBRECs would do.
func (s *ConsumerSession) Release(ids []uint16) {
	s.locked(func() {
		now := s.cl.b.now().wall
		for _, id := range ids {
			s.cl.session.Acked(&mqtt.Ack{Type: mqtt.PUBREC, ID: id}, now)
		}
	})
}

// CountReceived counts messages that the consumer has published.
func (s *ConsumerSession) CountReceived(n int) {
	s.locked(func() { s.cl.consumer().throughput.received += int64(n) })
}

// SpareID returns a packet id that no delivery has, or 0 if the connection has ended.
func (s *ConsumerSession) SpareID() (id uint16) {
	s.locked(func() { id = s.cl.session.SpareID() })
	return id
}

// ForgetReceivedIDs frees the packet ids of all QoS 2 messages that the consumer has published.
func (s *ConsumerSession) ForgetReceivedIDs(ctx context.Context) error {
	return s.commit(ctx, func() (store.LSN, error) { return s.cl.session.ForgetReceivedIDs(), nil })
}
