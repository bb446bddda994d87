package broker

import (
	"context"
	"errors"
	"fmt"

	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/hookcall"
	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Publish routes a message from the program that embeds the broker, which may also use $SYS.
// If the message has to be stored, Publish returns once it is on disk.
func (b *Broker) Publish(ctx context.Context, p *mqtt.Publish) error {
	if what, reason := b.checkTopic(p.Topic, ""); reason != mqtt.Success && what != incident.ReservedTopic {
		return errors.New(b.explainRefusal(what))
	}
	if size := p.Size(mqtt.V5); size > b.limits.MaxPacketSize {
		return fmt.Errorf("the message takes %d bytes; the limit is %d", size, b.limits.MaxPacketSize)
	}
	m := store.Message{Topic: p.Topic, Payload: p.Payload, QoS: p.QoS, Retain: p.Retain, Properties: p.Properties}
	var from origin
	lsn, err := b.publishInternal(ctx, &m, &from)
	if err != nil {
		return err
	}
	if from.notRetained {
		return errors.New("the message was forwarded but not retained: " + b.explainRefusal(incident.RetainedLimit))
	}
	if p.Retain && len(p.Payload) > 0 && p.QoS == 0 && b.replication.diskFull() {
		return errors.New("the message was forwarded, but the disk is too full to retain it")
	}
	return b.awaitDurable(ctx, lsn)
}

const internalPublishers = "the admin API, a plugin or the embedding program"

// publishInternal routes a message that no client has sent. Its Message Expiry Interval, if any, is still among its
// properties. Like a connection, the caller is made to wait while the journal or another node is behind.
func (b *Broker) publishInternal(ctx context.Context, m *store.Message, from *origin) (store.LSN, error) {
	if b.suspended.Load() {
		return 0, errOutOfCluster
	}
	if b.store.Congested() {
		if err := b.awaitDurable(ctx, b.store.Last()); err != nil {
			return 0, err
		}
	}
	now := b.now().wall
	takeProperties(m, nil, m.Properties, now)
	if b.tracing() {
		b.traces.Received("", m, 0, "from "+internalPublishers)
	}
	if err := b.checkInternalCharacters(m); err != nil {
		return 0, err
	}
	from.lookup = notLookedUp
	result := b.routeOffLoop(m, from, now)
	if from.needsLookup(&result) {
		var err error
		if from.lookup, err = b.awaitLookup(ctx, m); err != nil {
			return 0, err
		}
		result = b.routeOffLoop(m, from, now)
	}
	if result.reason != mqtt.Success {
		b.reporter.Report(result.refusal, b.explainRefusal(result.refusal))
		if b.tracing() {
			b.traces.Refused("", m, result.refusal, b.explainRefusal(result.refusal))
		}
		return 0, errors.New(b.explainRefusal(result.refusal))
	}
	if from.relayFull {
		from.relayFull = false
		return result.lsn, b.awaitRelay(ctx)
	}
	return result.lsn, nil
}

// pluginPublisher implements plugins.Broker. A plugin's messages must meet the same limits as a client's.
type pluginPublisher struct {
	b    *Broker
	from origin // needs no lock, since only one goroutine calls Publish
}

func (p *pluginPublisher) Vet(m *hook.Message) error {
	if what, reason := p.b.checkTopic(borrow.Bytes(m.Topic), ""); reason != mqtt.Success {
		return errors.New(p.b.explainRefusal(what))
	}
	if size := hookcall.MaxPacketSize(m); size > p.b.limits.MaxPacketSize {
		return fmt.Errorf("it takes up to %d bytes; the limit is %d", size, p.b.limits.MaxPacketSize)
	}
	return nil
}

// Publish routes a plugin's message. It does not wait for the commit, since there is no acknowledgement to send.
func (p *pluginPublisher) Publish(ctx context.Context, message *hook.Message) error {
	// The message is checked again, because it may have been queued before the broker was attached to the chain.
	if err := p.Vet(message); err != nil {
		return err
	}
	var m store.Message
	hookcall.ToMessage(&m, message, nil)
	_, err := p.b.publishInternal(ctx, &m, &p.from)
	return err
}
