package bench

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/weirmq/weir/core/mqtt"
)

// idle connects clients that each exchange one message, and measures how the broker's memory
// has grown after they have been quiet for a while.
func (r *run) idle(ctx context.Context, quiet time.Duration, before usage, result *Result) error {
	err := each(ctx, r.clients, func(ctx context.Context, i int) error {
		c, err := r.connect(ctx, "i", i, 128)
		if err != nil {
			return err
		}
		if err := c.subscribe(topicOf(i), 0); err != nil {
			return err
		}
		var echo mqtt.Publish
		switch err := c.ask(r.newPublisher(i).packet, mqtt.PUBLISH, echo.Decode); {
		case err == nil:
			r.delivered.Add(1)
		case !errors.Is(err, os.ErrDeadlineExceeded):
			return err
		}
		return nil
	})
	if err != nil {
		return err
	}
	if err := sleep(ctx, quiet); err != nil {
		return err
	}
	after, gone := r.broker.usage()
	result.Connections, result.Seconds = r.clients, quiet.Seconds()
	result.Sent, result.Delivered = int64(r.clients), r.delivered.Load()
	result.Lost = result.Sent - result.Delivered
	if gone == nil {
		result.ResidentBytes, result.BytesPerConnection = after.resident, float64(after.resident-before.resident)/float64(r.clients)
	}

	// A broker that had dropped the connections would have done well on memory.
	err = each(ctx, r.clients, func(_ context.Context, i int) error {
		ignore := func(mqtt.Version, mqtt.Header, []byte) error { return nil }
		if r.conns[i].ask(mqtt.AppendPing(nil, mqtt.PINGREQ), mqtt.PINGRESP, ignore) != nil {
			r.mu.Lock()
			result.Disconnected++
			r.mu.Unlock()
		}
		return nil
	})
	return errors.Join(err, gone)
}
