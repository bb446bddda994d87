package core_test

import (
	"context"
	"errors"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/testsize"
)

func TestOpenWaitsForThePreviousSession(t *testing.T) {
	onBoth(t, func(d *deployment) {
		c := d.consume(everything())
		old := d.open(c, 1)
		ctx, cancel := context.WithTimeout(d.Context(), time.Second)
		defer cancel()
		if _, err := c.Open(ctx, 1); !errors.Is(err, context.DeadlineExceeded) {
			d.Fatal("a second Open gives", err)
		}
		d.publish("t", 1, "kept")
		m := old.expect("kept")[0]
		time.AfterFunc(time.Second, old.Close)
		r := d.open(c, 1)

		// The old session no longer changes anything.
		old.Close()
		old.ack(m)
		old.Release(m.PacketID)
		old.SetWindow(0)
		wantError(d.T, old.Park(d.Context(), &m, errRefused), "has ended")
		wantError(d.T, old.SaveState(d.Context(), "late"), "has ended")
		r.expect("kept")
		d.equal(d.status().Backlog, int64(1))
	})
}

func TestAClosedConsumerLeavesItsSuccessorAlone(t *testing.T) {
	onBoth(t, func(d *deployment) {
		old := d.consume(core.ConsumerConfig{Name: "c", Filters: []string{"old"}})
		ended := d.open(old, 1)
		old.Close()
		wantError(d.T, ended.expectEnd(), "the consumer is closed")
		r := d.resume(everything())
		for range 50 { // Open has a choice between two ready channels
			_, err := old.Open(d.Context(), 1)
			wantError(d.T, err, "the consumer is closed")
		}
		old.Close()
		d.publish("t", 1, "undisturbed")
		r.expect("undisturbed")
	})
}

func TestAConsumersCallsEndWithTheBroker(t *testing.T) {
	onBoth(t, func(d *deployment) {
		b, c := d.first().Broker, d.consume(everything())
		r := d.open(c, 1)
		nextErr := make(chan error)
		go func() {
			_, err := r.Next(d.Context())
			nextErr <- err
		}()
		d.settle()
		d.stop()
		d.must(r.Publish(&core.Message{Topic: "t"}, 0, false))
		_, openErr := c.Open(d.Context(), 1)
		_, consumeErr := b.Consume(core.ConsumerConfig{Name: "other"})
		_, listErr := b.Consumers(d.Context())
		for call, err := range map[string]error{
			"Next": <-nextErr, "Open": openErr, "Consume": consumeErr, "Consumers": listErr, "Flush": r.Flush(), "SaveState": r.SaveState(d.Context(), ""),
			"RetireConsumer": b.RetireConsumer(d.Context(), "c"), "DeleteConsumer": b.DeleteConsumer(d.Context(), "c"),
		} {
			if !errors.Is(err, core.ErrClosed) {
				d.Errorf("%s gives %v", call, err)
			}
		}
		c.Close()
	})
}

// work uses every kind of call on the sessions of c, until it can open no more.
func work(ctx context.Context, c *core.Consumer) error {
	for {
		s, err := c.Open(ctx, 10)
		if err != nil {
			return err
		}
		for id := uint16(1); err == nil && id < 4; id++ {
			var batch core.Batch
			if err = errors.Join(s.Publish(&core.Message{Topic: "t", QoS: 2}, id, false), s.Flush()); err == nil {
				batch, err = s.Next(ctx)
			}
			for i := range batch.Deliveries {
				err = errors.Join(err, s.Park(ctx, &batch.Deliveries[i], errRefused), s.SaveState(ctx, "busy"))
			}
		}
		s.Close()
	}
}

// The bubble fails the test if a goroutine is left behind, or if all are blocked.
func TestClosingAtAnyMomentEndsAllWork(t *testing.T) {
	onBoth(t, func(d *deployment) {
		for round := range testsize.Scaled(60) / len(d.nodes) {
			var workers sync.WaitGroup
			var consumers []*core.Consumer
			for _, n := range d.nodes {
				for _, name := range []string{"a", "b"} {
					c, err := n.Consume(core.ConsumerConfig{Name: name, Filters: []string{"t"}, MaxBacklog: roomForThree})
					d.must(err)
					consumers = append(consumers, c)
					workers.Go(func() {
						if err := work(d.Context(), c); !errors.Is(err, core.ErrClosed) {
							wantError(d.T, err, "the consumer is closed")
						}
					})
				}
				b := n.Broker
				workers.Go(func() { _, _ = b.Consumers(d.Context()) }) // it may or may not come before Close
			}
			for range round * round {
				runtime.Gosched()
			}
			if round%2 == 0 {
				for _, c := range consumers {
					workers.Go(c.Close)
				}
			} else {
				d.stop()
			}
			workers.Wait()
			d.start()
		}
	})
}
