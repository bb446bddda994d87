package broker

import (
	"context"

	"github.com/weirmq/weir/core/internal/retained"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/internal/adminapi"
)

// Retained returns a page of retained messages.
func (b *Broker) Retained(ctx context.Context, q adminapi.RetainedQuery) (adminapi.RetainedPage, error) {
	if err := b.replication.CatchUp(ctx); err != nil {
		return adminapi.RetainedPage{}, err
	}
	return retained.List(ctx, b.store, q, b.now().wall)
}

// RetainedTree returns a page of one level of the retained topics.
func (b *Broker) RetainedTree(ctx context.Context, q adminapi.TreeQuery) (adminapi.TreePage, error) {
	if err := b.replication.CatchUp(ctx); err != nil {
		return adminapi.TreePage{}, err
	}
	return retained.Tree(ctx, b.store, q, b.now().wall)
}

// DeleteRetained deletes the retained messages that match a filter. It returns how many deletions were committed, even
// with an error. Subscribers are sent nothing.
func (b *Broker) DeleteRetained(ctx context.Context, filter string) (deleted int, err error) {
	if err := b.replication.CatchUp(ctx); err != nil {
		return 0, err
	}
	for from := ""; ; {
		if b.suspended.Load() {
			return deleted, errOutOfCluster
		}
		messages, next, err := retained.Read(ctx, b.store, filter, from)
		if err == nil {
			err = b.awaitDurable(ctx, b.appendRetainedDeletions(messages))
		}
		if err != nil {
			return deleted, err
		}
		deleted, from = deleted+len(messages), next
		if next == "" {
			return deleted, nil
		}
	}
}

// appendRetainedDeletions appends an empty retained message to the journal for the topic of each message, and returns
// the LSN. It overwrites the elements of messages.
func (b *Broker) appendRetainedDeletions(messages []*store.Message) store.LSN {
	if len(messages) == 0 {
		return 0
	}
	b.retained.Lock()
	defer b.retained.Unlock()
	records := make([]store.Record, len(messages))
	for i, m := range messages {
		messages[i] = (&store.Message{Topic: m.Topic}).Keep()
		records[i] = &store.Publish{Message: messages[i], RetainSeq: b.replication.nextRetainSeq()}
	}
	lsn, now := b.store.Append(records...), b.now().wall
	for _, m := range messages {
		b.retained.Appended(m, lsn, now)
	}
	return lsn
}
