// Package adminwork limits the CPU time that operators' requests take from the event loops.
//
// Go's scheduler gives every goroutine the same share, so many requests at once would leave an event loop waiting for a
// processor. Instead, a request does its heavy work in short steps, and only a few steps run at a time. Steps run in the
// order in which they were asked for, so a short request waits for only one step of each long request.
package adminwork

import (
	"context"

	"golang.org/x/sync/semaphore"

	"github.com/weirmq/weir/internal/cores"
)

// steps belongs to the process, since all brokers in a process share its cores.
var steps = semaphore.NewWeighted(int64(max(cores.Count()/4, 1)))

// Do waits for its turn, and runs step. If ctx ends first, Do returns the context's error, and step does not run. A step must
// not wait for the network or for a commit, and must not call Do.
func Do(ctx context.Context, step func() error) error {
	if err := steps.Acquire(ctx, 1); err != nil {
		return err
	}
	defer steps.Release(1)
	return step()
}
