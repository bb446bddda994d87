package core

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"regexp"
	"slices"
	"time"

	"github.com/weirmq/weir/core/internal/broker"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
)

// ConsumerConfig configures a durable consumer. Only Name is required.
type ConsumerConfig struct {
	// Name identifies the consumer and its backlog. It has up to 64 letters, digits, "-", "_" and ".".
	Name string
	// Kind and Target describe the consumer to operators. They are stored, and must not contain secrets.
	Kind, Target string
	// Filters are the topic filters of the messages that it collects. None may be a shared subscription. The consumer
	// never gets the messages that it has published itself.
	Filters []string
	// Retained makes a new filter also deliver the messages that are retained already.
	Retained bool
	// StoreQoS0 makes it store QoS 0 messages too. Otherwise it gets them only while a session is open, unless they are
	// retained messages.
	StoreQoS0 bool
	// TwoPhase makes it acknowledge QoS 2 messages in two steps; see [ConsumerSession.Release].
	TwoPhase bool
	// MaxBacklog limits the bytes of its stored messages, and separately those of its parked messages. 0 means
	// [Limits.MaxBacklog]. At the limit, the oldest messages are dropped, unless RefuseWhenFull is set.
	MaxBacklog     int64
	RefuseWhenFull bool
}

var consumerName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$`)

// Check returns a [*SettingError] that names the first wrong field, or nil.
func (c *ConsumerConfig) Check() error {
	if !consumerName.MatchString(c.Name) {
		return &SettingError{"Name", `must be 1 to 64 letters, digits, "-", "_" and ".", beginning with a letter or a digit`}
	}
	for _, filter := range c.Filters {
		if violation, bad := errors.AsType[*mqtt.Error](mqtt.CheckFilter(filter)); bad {
			return &SettingError{"Filters", violation.Detail}
		}
		if _, _, shared := mqtt.SplitShared(filter); shared {
			return &SettingError{"Filters", fmt.Sprintf("%.100q is a shared subscription, which would lose the order of the messages", filter)}
		}
	}
	if c.MaxBacklog < 0 {
		return &SettingError{"MaxBacklog", "must not be negative"}
	}
	return nil
}

// Consumer is a durable consumer: a backlog on disk, from which the program takes messages in batches, and which keeps each
// until the program has acknowledged it. The backlog goes on collecting messages while no session is open, after Close,
// and after a restart.
//
// In a cluster, call [Broker.Consume] at every node. One node at a time gets a session, and another takes over if it fails.
//
// The hooks of plugins do not apply to a consumer. The admin API shows it as a connector. Its methods are safe for
// concurrent use.
type Consumer struct {
	b      *Broker
	engine *broker.Consumer
	config ConsumerConfig

	// running ends with Close, or when the broker closes.
	running context.Context
	stop    context.CancelCauseFunc
	// firstAttempt is closed when the first attempt to declare the consumer has ended, with the result firstErr.
	firstAttempt chan struct{}
	firstErr     error
	// idle holds a token while no session is open or being opened.
	idle chan struct{}
}

var errConsumerClosed = errors.New("the consumer is closed")

// Consume creates a durable consumer, or resumes the one of that name with the given settings. It does not wait for the disk;
// [Consumer.Declared] does. A name can be in use only once at a time.
func (b *Broker) Consume(config ConsumerConfig) (*Consumer, error) {
	if err := config.Check(); err != nil {
		return nil, fmt.Errorf("consumer %.100q: %w", config.Name, err)
	}
	return b.startConsumer(config, false)
}

func (b *Broker) startConsumer(config ConsumerConfig, retiring bool) (*Consumer, error) {
	config.Filters = slices.Compact(slices.Sorted(slices.Values(config.Filters)))
	c := &Consumer{b: b, config: config, firstAttempt: make(chan struct{}), idle: make(chan struct{}, 1)}
	settings := store.ConsumerSettings{Kind: config.Kind, Target: config.Target, MaxBacklog: config.MaxBacklog, RefuseWhenFull: config.RefuseWhenFull}
	if err := b.whileOpen(func() (err error) {
		c.engine, err = b.engine.NewConsumer(config.Name, broker.ConsumerConfig{ConsumerSettings: settings, StoreQoS0: config.StoreQoS0, Retiring: retiring})
		return err
	}); err != nil {
		return nil, err
	}
	c.running, c.stop = context.WithCancelCause(b.running)
	go func() {
		c.firstErr = c.awaitTurn(c.running, broker.TurnElsewhere)
		c.engine.FirstAttemptDone()
		close(c.firstAttempt)
		c.idle <- struct{}{}
	}()
	return c, nil
}

// Declared waits until the consumer's settings and filters are on disk. From then on, it gets every matching message that the
// broker acknowledges. In a cluster that takes until the node has joined, and clients wait for that too. After an error, Open
// tries again.
func (c *Consumer) Declared(ctx context.Context) error {
	select {
	case <-c.firstAttempt:
		return c.firstErr
	case <-ctx.Done():
		return ctx.Err()
	}
}

// turnInterval is about how often a node that stands by checks whether it is to take over.
const turnInterval = 250 * time.Millisecond

// awaitTurn waits until this node has the consumer's session and has declared it, or until the turn is that given as enough.
func (c *Consumer) awaitTurn(ctx context.Context, enough broker.Turn) error {
	for {
		var turn broker.Turn
		err := c.b.untilClosed(ctx, func(ctx context.Context) (err error) {
			turn, err = c.engine.Turn(ctx)
			return err
		})
		switch {
		case err != nil || turn == broker.TurnHere || turn == enough:
			return err
		case turn != broker.TurnToDeclare:
			c.engine.SetState(adminapi.ConnectorStarting)
		default:
			if err := c.declare(ctx); !interrupted(err) {
				return err
			}
		}
		select {
		case <-time.After(turnInterval/2 + rand.N(turnInterval)):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// interrupted reports whether an attempt to get the session has failed only because of a change in the cluster.
func interrupted(err error) bool {
	if refusal, ok := errors.AsType[*mqtt.Error](err); ok {
		return slices.Contains([]mqtt.Reason{mqtt.SessionTakenOver, mqtt.UseAnotherServer, mqtt.ServerUnavailable}, refusal.Reason)
	}
	return err != nil && !errors.Is(err, ErrClosed)
}

// declare takes the session, and gives it the consumer's settings and filters.
func (c *Consumer) declare(ctx context.Context) error {
	s, err := c.connect(ctx)
	if err != nil {
		return err
	}
	defer s.conn.Close()
	retained := mqtt.SendNoRetained
	if c.config.Retained {
		retained = mqtt.SendRetainedIfNew
	}
	subscribe, unsubscribe := c.subscribe(retained), mqtt.Unsubscribe{ID: 2}
	unsubscribe.Filters = slices.DeleteFunc(s.facts.Filters, func(filter string) bool { return slices.Contains(c.config.Filters, filter) })
	// The new filters come first, so that a message that matches both an old and a new filter is not missed.
	if len(subscribe.Subscriptions) > 0 {
		err = s.conn.request(ctx, subscribe.Append(nil, mqtt.V5))
	}
	if len(unsubscribe.Filters) > 0 && err == nil {
		err = s.conn.request(ctx, unsubscribe.Append(nil, mqtt.V5))
	}
	if err == nil {
		s.engine.MarkDeclared()
	}
	return err
}

// subscribe returns the SUBSCRIBE for the consumer's filters.
func (c *Consumer) subscribe(retained mqtt.RetainHandling) *mqtt.Subscribe {
	p := &mqtt.Subscribe{ID: 1}
	for _, filter := range c.config.Filters {
		sub := mqtt.Subscription{Filter: filter, QoS: 1, NoLocal: true, RetainAsPublished: true, RetainHandling: retained}
		if c.config.TwoPhase {
			sub.QoS = 2
		}
		p.Subscriptions = append(p.Subscriptions, sub)
	}
	return p
}

// connect returns a session whose window is closed.
func (c *Consumer) connect(ctx context.Context) (*ConsumerSession, error) {
	connect := mqtt.Connect{ClientID: c.engine.ClientID(), Properties: mqtt.Properties{}.AddInt(mqtt.SessionExpiry, math.MaxUint32)}
	conn, connack, err := c.b.connect(ctx, consumerAddress, connect, 64<<10)
	if err != nil {
		return nil, err
	}
	s := &ConsumerSession{consumer: c, conn: conn, maxPacket: int(connack.Properties.Int(mqtt.MaximumPacketSize, 0))}
	if err := c.b.untilClosed(ctx, func(ctx context.Context) (err error) {
		if s.engine, err = c.engine.Attach(ctx); err == nil {
			s.facts, err = s.engine.Facts()
		}
		return err
	}); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return s, nil
}

// Open returns a session, which begins with the first message that has not been acknowledged. window is as in
// [ConsumerSession.SetWindow]. Open waits until the previous session is closed, and in a cluster until it is this node's turn.
// It also waits for the consumers that are still being declared, so that they get what this one publishes.
func (c *Consumer) Open(ctx context.Context, window int) (*ConsumerSession, error) {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	defer context.AfterFunc(c.running, func() { cancel(context.Cause(c.running)) })()
	select {
	case <-c.idle:
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
	s, err := c.open(ctx)
	if err != nil {
		c.idle <- struct{}{}
		return nil, err
	}
	s.stopWatching = context.AfterFunc(c.running, s.end)
	s.SetWindow(window)
	return s, nil
}

func (c *Consumer) open(ctx context.Context) (*ConsumerSession, error) {
	if err := c.engine.AwaitDeclarations(ctx); err != nil {
		return nil, cmp.Or(context.Cause(ctx), err)
	}
	for ctx.Err() == nil {
		// ctx ends a moment later than running. In that moment, a closed consumer could take the session from its successor.
		if err := context.Cause(c.running); err != nil {
			return nil, err
		}
		if err := c.awaitTurn(ctx, broker.TurnHere); err != nil {
			return nil, err
		}
		switch s, err := c.connect(ctx); {
		case err == nil && s.facts.Declared:
			return s, nil
		case err == nil: // the session has been at another node meanwhile
			_ = s.conn.Close()
		case !interrupted(err):
			return nil, err
		}
	}
	return nil, context.Cause(ctx)
}

// Report tells operators how the consumer is doing: it is up if err is nil, and otherwise down with err as its last error.
func (c *Consumer) Report(err error) {
	if err == nil {
		c.engine.SetState(adminapi.ConnectorUp)
		return
	}
	c.engine.SetState(adminapi.ConnectorDown)
	c.NoteError(err)
}

// NoteError sets the last error that operators see, and leaves the state as it is.
func (c *Consumer) NoteError(err error) { c.engine.NoteError(err.Error()) }

// Close ends the consumer's session, if it has one, and frees its name. The backlog stays, and goes on collecting messages.
func (c *Consumer) Close() {
	c.stop(errConsumerClosed)
	<-c.idle
	c.engine.Close()
	c.idle <- struct{}{}
}
