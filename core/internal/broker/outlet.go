package broker

import (
	"context"
	"errors"
	"fmt"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/sdk/go/hook"
)

// outlet implements plugins.Broker. Plugins are held to the limits of clients.
type outlet struct {
	b    *Broker
	from origin // Publish has one caller
}

func (o *outlet) Vet(m *hook.Message) error {
	if what, reason := o.b.vetTopic(borrowBytes(m.Topic)); reason != mqtt.Success {
		return errors.New(o.b.refusal(what))
	}
	if size := packetSize(m); size > o.b.limits.MaxPacketSize {
		return fmt.Errorf("it takes up to %d bytes; the limit is %d", size, o.b.limits.MaxPacketSize)
	}
	return nil
}

// Publish does not wait for the disk, since nobody is acknowledged.
func (o *outlet) Publish(ctx context.Context, message *hook.Message) error {
	if err := o.Vet(message); err != nil { // it may have been queued before there was a broker
		return err
	}
	var m store.Message
	fromHook(&m, message, nil)
	_, err := o.b.publishOwn(ctx, &m, &o.from)
	return err
}
