package broker

import (
	"context"
	"errors"
	"fmt"

	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/hookcall"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/sdk/go/hook"
)

// pluginPublisher implements plugins.Broker. Plugins are held to the limits of clients.
type pluginPublisher struct {
	b    *Broker
	from origin // Publish has one caller
}

func (o *pluginPublisher) Vet(m *hook.Message) error {
	if what, reason := o.b.checkTopic(borrow.Bytes(m.Topic)); reason != mqtt.Success {
		return errors.New(o.b.explainRefusal(what))
	}
	if size := hookcall.MaxPacketSize(m); size > o.b.limits.MaxPacketSize {
		return fmt.Errorf("it takes up to %d bytes; the limit is %d", size, o.b.limits.MaxPacketSize)
	}
	return nil
}

// Publish does not wait for the disk, since nobody is acknowledged.
func (o *pluginPublisher) Publish(ctx context.Context, message *hook.Message) error {
	if err := o.Vet(message); err != nil { // it may have been queued before there was a broker
		return err
	}
	var m store.Message
	hookcall.ToMessage(&m, message, nil)
	_, err := o.b.publishInternal(ctx, &m, &o.from)
	return err
}
