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

// pluginPublisher implements plugins.Broker. A plugin's messages must meet the same limits as a client's.
type pluginPublisher struct {
	b    *Broker
	from origin // needs no lock, since only one goroutine calls Publish
}

func (p *pluginPublisher) Vet(m *hook.Message) error {
	if what, reason := p.b.checkTopic(borrow.Bytes(m.Topic)); reason != mqtt.Success {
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
