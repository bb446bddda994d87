package broker

import (
	"context"
	"errors"
	"testing"

	"github.com/weirmq/weir/internal/adminapi"
)

// stepCounter is a context that counts the steps of admin work, each of which calls Done once. It ends after limit steps.
type stepCounter struct {
	context.Context
	cancel       context.CancelFunc
	steps, limit int
}

func (c *stepCounter) Done() <-chan struct{} {
	c.steps++
	if c.steps > c.limit {
		c.cancel()
	}
	return c.Context.Done()
}

func TestAListingCanEndBetweenGroupsOfShards(t *testing.T) {
	b := new(Broker)
	b.clients.init()
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	counter := &stepCounter{Context: ctx, cancel: cancel, limit: 8}
	if _, err := b.Clients(counter, adminapi.ClientQuery{Limit: 1}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v after %d steps", err, counter.steps)
	}
}
