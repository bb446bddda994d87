package broker

import (
	"context"
	"slices"
	"time"

	"github.com/weirmq/weir/core/internal/clientadmin"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/internal/adminapi"
)

// rateSeconds is the time over which a consumer's rate is measured.
const rateSeconds = 5

// throughput counts a consumer's messages.
type throughput struct {
	delivered, received int64
	// samples has the value of delivered at each of the last seconds, oldest first.
	samples [rateSeconds + 1]int64
}

// sampleConsumers is called once a second.
func (b *Broker) sampleConsumers() {
	for _, cl := range b.consumers.ownedClients() {
		cl.mu.Lock()
		if state := cl.consumer(); state != nil {
			t := &state.throughput
			copy(t.samples[:], t.samples[1:])
			t.samples[rateSeconds] = t.delivered
		}
		cl.mu.Unlock()
	}
}

// AllConnectors returns the consumers of all nodes. It fails if this node is not in touch with its cluster, and asks no other
// node if the cluster has no consumer.
func (b *Broker) AllConnectors(ctx context.Context) ([]adminapi.Connector, error) {
	service := b.ClientAdmin()
	if b.suspended.Load() {
		return nil, errOutOfCluster
	}
	if b.node != nil && !b.node.HasConsumers() {
		service.Peers = standalone{b}
	}
	return service.Connectors(ctx), nil
}

// Connectors implements clientadmin.Local.
func (b *Broker) Connectors(name string) (list []clientadmin.NodeConnector) {
	type sides struct {
		configured *Consumer
		owned      *client
	}
	byID := map[string]sides{}
	b.consumers.mu.Lock()
	for id, cl := range b.consumers.owned {
		byID[id] = sides{owned: cl}
	}
	for id, c := range b.consumers.configured {
		if !c.config.Retiring {
			byID[id] = sides{c, byID[id].owned}
		}
	}
	b.consumers.mu.Unlock()

	for id, found := range byID {
		c := clientadmin.NodeConnector{Connector: adminapi.Connector{
			Name: id[len(adminapi.ConnectorPrefix):], Node: b.replication.nodeName(), State: adminapi.ConnectorStopped, Filters: []string{},
		}}
		if name != "" && c.Name != name {
			continue
		}
		if found.configured != nil {
			found.configured.describe(&c)
		}
		if found.owned != nil {
			found.owned.describeConsumer(&c, found.configured)
		}
		if c.Owned || c.Configured {
			list = append(list, c)
		}
	}
	return list
}

func describeSettings(c *adminapi.Connector, settings *store.ConsumerSettings) {
	c.Kind, c.Target, c.MaxBacklog, c.BacklogFull = settings.Kind, settings.Target, settings.MaxBacklog, "drop-oldest"
	if settings.RefuseWhenFull {
		c.BacklogFull = "refuse"
	}
}

func (c *Consumer) describe(to *clientadmin.NodeConnector) {
	c.mu.Lock()
	defer c.mu.Unlock()
	describeSettings(&to.Connector, &c.config.ConsumerSettings)
	to.Configured, to.State, to.Since, to.LastError = true, c.state, c.since.UTC(), c.lastError.toAPI()
}

// describeConsumer adds what the consumer's session knows. configured may be nil.
func (cl *client) describeConsumer(c *clientadmin.NodeConnector, configured *Consumer) {
	cl.mu.Lock()
	state := cl.consumer()
	if state == nil { // the session has just ended
		cl.mu.Unlock()
		return
	}
	describeSettings(&c.Connector, &state.record.ConsumerSettings)
	counts, t := cl.session.Counts(), &state.throughput
	c.Owned, c.Declared, c.Filters = true, configured != nil && state.declaredBy == configured, cl.filters()
	c.Backlog, c.BacklogBytes = counts.Queued+counts.Inflight, cl.session.BacklogBytes()
	c.Parked, c.ParkedBytes = state.record.Parked.Count, state.record.Parked.Bytes
	c.Delivered, c.Received, c.Dropped = t.delivered, t.received, cl.diagnostics.dropped()
	c.Rate = float64(t.samples[rateSeconds]-t.samples[0]) / rateSeconds
	first, last := cl.session.Unacknowledged()
	cl.mu.Unlock()

	slices.Sort(c.Filters)
	if c.BacklogBytes == 0 {
		return
	}
	if receivedAt := cl.readOldest(state, first, last); receivedAt != 0 {
		c.OldestSeconds = float64(max(cl.b.now().wall-receivedAt, 0)) / 1000
	}
}

// oldestWait is how long a description waits for the disk. The metrics are wanted most when the disk hangs.
const oldestWait = 250 * time.Millisecond

// readOldest returns when the first message from the Seq first to the Seq last was received. If the disk is slow, it returns the
// result of the last read that has finished.
func (cl *client) readOldest(state *consumerState, first, last uint64) store.Time {
	done := make(store.Signal)
	read := cl.b.reads.Start(0, store.ClassOfRead(1), func() (store.ReadClass, error) {
		defer done.Wake()
		at, err := cl.b.store.OldestReceivedAt(cl.queue, first, last)
		state.oldestReceivedAt.Store(int64(at))
		return store.ReadDone, err
	})
	select {
	case <-done:
	case <-time.After(oldestWait):
		read.Cancel()
	}
	return store.Time(state.oldestReceivedAt.Load())
}

// DeleteLocalConnector implements clientadmin.Local.
func (b *Broker) DeleteLocalConnector(ctx context.Context, name string) error {
	if _, _, err := b.findConsumer(name); err != nil {
		return err
	}
	return b.deleteSession(ctx, adminapi.ConnectorPrefix+name)
}
