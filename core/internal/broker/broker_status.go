package broker

import (
	"context"
	"errors"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/internal/adminapi"
)

// Ready returns an error that says why the broker refuses some or all work, or nil if it refuses none.
func (b *Broker) Ready() error {
	select {
	case <-b.store.Failed():
		return errors.New("the store has failed")
	default:
	}
	switch {
	case b.stopping.Load():
		return errors.New("the broker is shutting down")
	case b.store.DiskFull():
		return errors.New("the disk is nearly full")
	case b.store.Stalled():
		return errors.New("the disk is not answering")
	}
	return b.replication.ready()
}

// Cluster returns the state of the cluster, or nil for a single broker.
func (b *Broker) Cluster() *adminapi.Cluster { return b.replication.status() }

// signal is a store.Waiter for a goroutine that may block. It may be woken only once.
type signal chan struct{}

func (s signal) Wake() { close(s) }

// awaitDurable blocks until lsn is committed. It returns an error if the node has left its cluster and abandoned the
// batch.
func (b *Broker) awaitDurable(ctx context.Context, lsn store.LSN) error {
	if lsn > b.store.Durable() {
		done := make(signal)
		b.store.Notify(lsn, done)
		if err := b.awaitSignal(ctx, done); err != nil {
			return err
		}
	}
	if b.store.Abandoned(lsn) {
		return errOutOfCluster
	}
	return nil
}

// awaitSignal blocks until done is woken, the store fails, or ctx ends.
func (b *Broker) awaitSignal(ctx context.Context, done signal) error {
	select {
	case <-done:
		return nil
	case <-b.store.Failed():
		return errors.New("the store has failed")
	case <-ctx.Done():
		return ctx.Err()
	}
}
