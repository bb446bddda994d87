package hookslots

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
)

// call returns a call from the n'th address.
func call(kind hook.Kind, n int, user string) *hook.Call {
	return &hook.Call{Kind: kind, Client: &hook.Client{Address: fmt.Sprintf("10.0.%d.%d:1", n/256, n%256), Username: user}}
}

// use holds a slot for the duration d.
func use(ctx context.Context, s *Slots, c *hook.Call, d time.Duration) error {
	slot, err := s.Acquire(ctx, c)
	if err == nil {
		time.Sleep(d)
		slot.Release(true)
	}
	return err
}

func TestCallersTakeTurns(t *testing.T) {
	for kind, want := range map[hook.Kind]string{
		hook.Authenticate:     "a1 a2 a1 a1 b1", // a user name does not count before it is proved
		hook.AuthorizePublish: "a1 b1 a2 a1 a1",
	} {
		synctest.Test(t, func(t *testing.T) {
			s := New(1, kind, time.Minute, nil)
			var order []string
			var running sync.WaitGroup
			for _, name := range strings.Fields("a1 a1 a1 b1 a2") {
				running.Go(func() {
					slot, _ := s.Acquire(t.Context(), call(kind, int(name[1]), name[:1]))
					order = append(order, name)
					time.Sleep(time.Second)
					slot.Release(true)
				})
				synctest.Wait()
			}
			running.Wait()
			if got := strings.Join(order, " "); got != want {
				t.Errorf("%v: got %s, want %s", kind, got, want)
			}
		})
	}
}

func TestSlowCallsLeaveASlotForOthers(t *testing.T) {
	for name, load := range map[string]func(i int) *hook.Call{
		"logins from one address":    func(int) *hook.Call { return call(hook.Authenticate, 1, "") },
		"logins from many addresses": func(i int) *hook.Call { return call(hook.Authenticate, i, "") },
		"one user's connections":     func(int) *hook.Call { return call(hook.AuthorizePublish, 1, "slow") },
	} {
		synctest.Test(t, func(t *testing.T) {
			s, start := New(8, hook.Authenticate|hook.AuthorizePublish, time.Minute, nil), time.Now()
			var running sync.WaitGroup
			for i := range 50 {
				running.Go(func() { _ = use(t.Context(), s, load(i), time.Second) })
			}
			synctest.Wait()
			if err := use(t.Context(), s, call(hook.AuthorizePublish, 1, "other"), 0); err != nil || time.Since(start) > 0 {
				t.Errorf("%s: another call waited %v, and ended in %v", name, time.Since(start), err)
			}
			running.Wait()
			if taken, waiting := s.Usage(); taken != 0 || waiting != 0 || len(s.all.held)+len(s.logins.held) != 0 {
				t.Errorf("%s: %d slots are still taken, and %d calls wait", name, taken, waiting)
			}
		})
	}
}

func TestACallWaitsAsLongAsOthersAreAnswered(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, c := New(1, hook.Authenticate, 2*time.Second, nil), call(hook.Authenticate, 1, "")
		var running sync.WaitGroup
		for range 20 {
			running.Go(func() {
				if err := use(t.Context(), s, c, time.Second); err != nil {
					t.Error(err)
				}
			})
		}
		running.Wait()
	})
}

func TestACallerWhoseCallsHangDoesNotWaitForEver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, hung, start := New(4, hook.AuthorizePublish, 2*time.Second, nil), call(hook.AuthorizePublish, 1, ""), time.Now()
		for range 3 {
			_, _ = s.Acquire(t.Context(), hung)
		}
		var running sync.WaitGroup
		running.Go(func() {
			if err := use(t.Context(), s, hung, 0); !errors.Is(err, ErrStalled) || time.Since(start) != 2*time.Second {
				t.Errorf("got %v after %v", err, time.Since(start))
			}
		})
		for range 10 {
			if err := use(t.Context(), s, call(hook.AuthorizePublish, 2, ""), time.Second); err != nil {
				t.Error(err)
			}
		}
		running.Wait()
	})
}

func TestAWaitEnds(t *testing.T) {
	for want, after := range map[error]time.Duration{ErrStalled: time.Minute, ErrClosed: 0, context.Canceled: 0} {
		synctest.Test(t, func(t *testing.T) {
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			closed := make(chan struct{})
			s, c, start := New(1, hook.AuthorizePublish, time.Minute, closed), call(hook.Authenticate, 1, ""), time.Now()
			_, _ = s.Acquire(t.Context(), call(hook.AuthorizePublish, 1, ""))
			result := make(chan error)
			go func() { result <- use(ctx, s, c, 0) }()
			synctest.Wait()
			if errors.Is(want, ErrClosed) {
				close(closed)
			} else if errors.Is(want, context.Canceled) {
				cancel()
			}
			if err := <-result; !errors.Is(err, want) || time.Since(start) != after {
				t.Errorf("got %v after %v, want %v", err, time.Since(start), want)
			}
			if taken, waiting := s.Usage(); taken != 1 || waiting != 0 || s.logins.free != 1 {
				t.Errorf("%v: %d slots are taken, and %d calls wait", want, taken, waiting)
			}
		})
	}
}

func TestLoginsOfClientsThatHaveGivenUpTakeTurnsAsOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, start := New(1, hook.Authenticate|hook.AuthorizePublish, time.Minute, nil), time.Now()
		ctx, giveUp := WithGiveUp(t.Context())
		var running sync.WaitGroup
		for i := range 20 {
			running.Go(func() {
				if err := use(ctx, s, call(hook.Authenticate, i%5, ""), time.Second); err != nil {
					t.Error(err)
				}
			})
		}
		synctest.Wait()
		giveUp()
		synctest.Wait()
		if err := use(t.Context(), s, call(hook.Authenticate, 0, ""), 0); err != nil || time.Since(start) > 2*time.Second {
			t.Errorf("another login waited %v, and ended in %v", time.Since(start), err)
		}
		running.Wait()
	})
}

// The clients arrive evenly, give up after 5 s and try again at once. Ten times as many wait as can be served in 5 s.
func TestImpatientClientsGetInAsQuicklyAsPatientOnes(t *testing.T) {
	const clients, patience, work = 500, 5 * time.Second, 100 * time.Millisecond
	for _, addresses := range []int{1, clients} {
		synctest.Test(t, func(t *testing.T) {
			s, start := New(1, hook.Authenticate, time.Second, nil), time.Now()
			var running sync.WaitGroup
			var patientWait atomic.Int64
			for i := range clients {
				running.Go(func() {
					time.Sleep(patience * time.Duration(i) / clients)
					for in := false; !in && time.Since(start) < 2*clients*work; {
						ctx, cancel := context.WithTimeout(t.Context(), patience)
						in = use(ctx, s, call(hook.Authenticate, i%addresses, ""), work) == nil && ctx.Err() == nil
						cancel()
					}
				})
			}
			running.Go(func() {
				time.Sleep(2 * patience)
				if use(t.Context(), s, call(hook.Authenticate, 0, ""), work) == nil {
					patientWait.Store(int64(time.Since(start) - 2*patience))
				}
			})
			running.Wait()
			took, waited := time.Since(start), time.Duration(patientWait.Load())
			if took > clients*work*11/10 || waited == 0 || waited > 3*patience {
				t.Errorf("from %d addresses, the clients took %v, and a patient one waited %v", addresses, took, waited)
			}
		})
	}
}

// As above, but the logins of the clients that give up still need an answer, and take every other turn.
func TestImpatientClientsKeepTheirShareBesideAnotherBusyCaller(t *testing.T) {
	const clients, patience, work = 250, 5 * time.Second, 100 * time.Millisecond
	synctest.Test(t, func(t *testing.T) {
		ctx, stop := context.WithTimeout(t.Context(), 3*clients*work)
		defer stop()
		s := New(1, hook.Authenticate, time.Second, nil)
		var running sync.WaitGroup
		var admitted atomic.Int64
		for i := range clients {
			running.Go(func() {
				time.Sleep(patience * time.Duration(i) / clients)
				for ctx.Err() == nil {
					attempt, giveUp := WithGiveUp(ctx)
					result := make(chan error, 1)
					running.Go(func() { result <- use(attempt, s, call(hook.Authenticate, 1, ""), work) })
					select {
					case err := <-result:
						if err == nil {
							admitted.Add(1)
						}
						return
					case <-time.After(patience):
						giveUp()
					}
				}
			})
		}
		running.Wait()
		if admitted.Load() != clients {
			t.Errorf("%d of %d clients got in", admitted.Load(), clients)
		}
	})
}
