package broker

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/internal/adminapi"
)

// A durable consumer is a persistent session whose client is inside the process. It connects through a Listener with
// Consumers set, so its backlog, its resends and its retained messages work as a client's do. In a cluster, it runs at the
// node that owns its client id.

// consumerRegistry has the durable consumers that this node knows. Its mutex is never held while another lock is taken.
type consumerRegistry struct {
	mu sync.Mutex
	// configured has the consumers that the program wants to run, and owned has the sessions in memory, both by client id.
	configured map[string]*Consumer
	owned      map[string]*client
	// ownedCount is the length of owned, which routing reads for every message.
	ownedCount atomic.Int32

	// At the start of a node, clients wait in awaitingDeclared while undeclared is above 0. Otherwise the first messages
	// could be acknowledged before a new consumer has its filters.
	undeclared       atomic.Int32
	awaitingDeclared store.WaiterSet
	// lastSuspended is the uptime at which the node was last seen outside its cluster. Only the broker's tick uses it.
	lastSuspended time.Duration
}

func (r *consumerRegistry) init() {
	r.configured, r.owned = map[string]*Consumer{}, map[string]*client{}
}

// setOwned adds a consumer's session, or removes it if cl is nil.
func (r *consumerRegistry) setOwned(id string, cl *client) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.owned, id)
	if cl != nil {
		r.owned[id] = cl
	}
	r.ownedCount.Store(int32(len(r.owned)))
}

func (r *consumerRegistry) ownedClients() []*client {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Values(r.owned))
}

// ConsumerConfig is what a program asks of a durable consumer, apart from its filters.
type ConsumerConfig struct {
	store.ConsumerSettings
	StoreQoS0 bool
	// Retiring marks a Consumer that only removes the filters of a stopped consumer. It changes no setting.
	Retiring bool
}

// Consumer stands for the program's wish to run a durable consumer, until Close.
type Consumer struct {
	b        *Broker
	clientID string
	config   ConsumerConfig
	declared sync.Once

	// mu guards the fields below.
	mu        sync.Mutex
	state     adminapi.ConnectorState
	since     store.Time
	lastError disconnectInfo
}

// NewConsumer registers a consumer at this node. The caller must call FirstAttemptDone, and in the end Close.
func (b *Broker) NewConsumer(name string, config ConsumerConfig) (*Consumer, error) {
	c := &Consumer{b: b, clientID: adminapi.ConnectorPrefix + name, config: config, state: adminapi.ConnectorStarting, since: b.now().wall}
	if config.MaxBacklog == 0 {
		c.config.MaxBacklog = b.limits.MaxBacklog
	}
	r := &b.consumers
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.configured[c.clientID] != nil {
		return nil, fmt.Errorf("the consumer %q is in use", name)
	}
	r.configured[c.clientID] = c
	r.undeclared.Add(1)
	return c, nil
}

// ClientID returns the client id of the consumer's session.
func (c *Consumer) ClientID() string { return c.clientID }

// FirstAttemptDone records that the consumer has its filters, or has failed to get them. Clients no longer wait for it.
func (c *Consumer) FirstAttemptDone() {
	c.declared.Do(func() {
		if r := &c.b.consumers; r.undeclared.Add(-1) == 0 {
			r.awaitingDeclared.WakeAll()
		}
	})
}

// Close gives up the consumer. Its session stays, and goes on collecting messages.
func (c *Consumer) Close() {
	c.FirstAttemptDone()
	r := &c.b.consumers
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.configured[c.clientID] == c {
		delete(r.configured, c.clientID)
	}
}

// SetState records the state that operators see.
func (c *Consumer) SetState(state adminapi.ConnectorState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.state != state {
		c.state, c.since = state, c.b.now().wall
	}
}

// NoteError records the last error that operators see.
func (c *Consumer) NoteError(cause string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lastError = disconnectInfo{c.b.now().wall, cutCause(cause)}
}

// Turn says whether this node is to run a consumer.
type Turn uint8

const (
	// TurnUnknown means that the caller is to ask again soon.
	TurnUnknown Turn = iota
	// TurnElsewhere means that another node runs the consumer, and has declared it.
	TurnElsewhere
	// TurnToDeclare means that this node is to take the session, and give it its filters.
	TurnToDeclare
	// TurnHere means that it has done so.
	TurnHere
)

// Turn decides where the consumer runs. A node leaves it with the node that owns it, for as long as that node is a member and
// has it configured.
func (c *Consumer) Turn(ctx context.Context) (Turn, error) {
	b := c.b
	if b.suspended.Load() {
		return TurnUnknown, nil
	}
	if b.node != nil {
		if err := b.node.Require(cluster.FeatureConsumers); err != nil {
			return TurnUnknown, err
		}
	}
	if node := b.replication.OtherOwner(c.clientID); node != "" {
		found, err := b.ClientAdmin().ConnectorsAt(ctx, node, c.name())
		switch {
		case err != nil: // if the node has failed, another inherits the session
			return TurnUnknown, nil
		case len(found) == 0 || !found[0].Configured:
			return TurnToDeclare, nil
		case found[0].Declared:
			return TurnElsewhere, nil
		}
		return TurnUnknown, nil
	}
	if cl := b.consumerClient(c.name()); cl != nil {
		cl.mu.Lock()
		defer cl.mu.Unlock()
		if state := cl.consumer(); state != nil && state.declaredBy == c {
			return TurnHere, nil
		}
	}
	return TurnToDeclare, nil
}

func (c *Consumer) name() string { return c.clientID[len(adminapi.ConnectorPrefix):] }

// consumerClient returns the session of a consumer, or nil if this node does not have it.
func (b *Broker) consumerClient(name string) *client {
	b.consumers.mu.Lock()
	defer b.consumers.mu.Unlock()
	return b.consumers.owned[adminapi.ConnectorPrefix+name]
}

// AwaitDeclarations waits as a client's CONNECT does, until every consumer at this node has made its first attempt. Otherwise
// a new consumer could miss the first messages that this one publishes.
func (c *Consumer) AwaitDeclarations(ctx context.Context) error {
	r, declared := &c.b.consumers, make(store.Signal)
	defer r.awaitingDeclared.Remove(declared)
	if !r.awaitingDeclared.Add(declared) || r.undeclared.Load() == 0 {
		return nil
	}
	return c.b.store.Await(ctx, declared)
}

// limitHold stops holding clients for good, once the node has been in its cluster for startGrace. The time before that does not
// count: a node may wait for the others for any length of time, and can declare nothing meanwhile.
func (r *consumerRegistry) limitHold(now instant, suspended bool) {
	if suspended {
		r.lastSuspended = now.uptime
	} else if now.uptime-r.lastSuspended >= startGrace {
		r.awaitingDeclared.Close()
	}
}

// holdUntilDeclared keeps a client's CONNECT waiting while a node that has just joined has a consumer without its filters. It
// reports whether it has done so.
func (c *conn) holdUntilDeclared() bool {
	r := &c.w.b.consumers
	// The count is read again after Add, since the last consumer may have been declared in between.
	return !c.w.embedded && r.undeclared.Load() > 0 && c.client == nil && r.awaitingDeclared.Add(c.nc) && r.undeclared.Load() > 0
}
