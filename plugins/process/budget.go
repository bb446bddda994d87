package process

import (
	"context"

	"golang.org/x/sync/semaphore"
)

// budget is a semaphore that counts bytes, and serves requests in order of arrival. A request that
// exceeds the whole budget waits until it can have all of it.
type budget struct {
	free *semaphore.Weighted
	size int64
}

func newBudget(size int64) budget { return budget{semaphore.NewWeighted(size), size} }

func (b budget) acquire(ctx context.Context, n int) error {
	return b.free.Acquire(ctx, min(int64(n), b.size))
}

func (b budget) release(n int) { b.free.Release(min(int64(n), b.size)) }
