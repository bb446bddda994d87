package process

import (
	"context"

	"golang.org/x/sync/semaphore"
)

// budget is room in bytes, which is given in the order of asking. What is larger than all of it goes alone.
type budget struct {
	room *semaphore.Weighted
	size int64
}

func newBudget(size int64) budget { return budget{semaphore.NewWeighted(size), size} }

func (b budget) take(ctx context.Context, n int) error {
	return b.room.Acquire(ctx, min(int64(n), b.size))
}

func (b budget) give(n int) { b.room.Release(min(int64(n), b.size)) }
