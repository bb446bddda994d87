package adminwork

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"golang.org/x/sync/semaphore"
)

func TestAShortRequestOvertakesALongOneAndACanceledOneIsSkipped(t *testing.T) {
	steps = semaphore.NewWeighted(1)
	synctest.Test(t, func(t *testing.T) {
		var order []string
		var requests sync.WaitGroup
		proceed := make(chan struct{})
		request := func(ctx context.Context, name string, length int) {
			requests.Go(func() {
				for range length {
					err := Do(ctx, func() error {
						<-proceed
						order = append(order, name)
						return nil
					})
					if !errors.Is(err, ctx.Err()) {
						t.Errorf("%s: got %v", name, err)
					}
				}
			})
			synctest.Wait()
		}
		gone, leave := context.WithCancel(t.Context())
		request(t.Context(), "long", 3)
		request(gone, "gone", 1)
		request(t.Context(), "short", 1)
		leave()
		close(proceed)
		requests.Wait()
		if want := []string{"long", "short", "long", "long"}; !slices.Equal(order, want) {
			t.Errorf("got %v, want %v", order, want)
		}
	})
}
