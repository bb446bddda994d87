package plugins

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
)

func loginCall(address string) *Call {
	return &Call{Call: hook.Call{Kind: hook.Authenticate, Client: &hook.Client{Address: address}, Login: new(hook.Login)}}
}

// slowAuthenticator allows one login a second.
func slowAuthenticator(name string) Link {
	return Link{Name: name, Plugin: Native(hook.Hooks{
		Authenticate: func(context.Context, *hook.Client, *hook.Login) (hook.Verdict, error) {
			time.Sleep(time.Second)
			return hook.Allow(), nil
		},
	}, NativeOptions{Concurrency: 1})}
}

// submitLogins submits n logins from one address, and waits until they are queued.
func submitLogins(ch *Chain, n int, answered *sync.WaitGroup) (calls []*Call) {
	for range n {
		c := loginCall("192.0.2.1:1")
		calls = append(calls, c)
		answered.Add(1)
		ch.Submit([]*Call{c}, answered.Done)
	}
	synctest.Wait()
	return calls
}

func TestAStormOfLoginsOutlastsTheTimeoutAndLetsAnotherAddressPass(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var answered sync.WaitGroup
		ch, start := newChain(t, slowAuthenticator("p")), time.Now()
		calls := submitLogins(ch, 60, &answered)
		other := loginCall("192.0.2.2:1")
		ch.await(other)
		if time.Since(start) != 2*time.Second {
			t.Errorf("the login from another address took %v", time.Since(start))
		}
		answered.Wait()
		for _, c := range append(calls, other) {
			if c.Verdict.Decision != hook.Allowed {
				t.Fatalf("got %v, %v", c.Verdict.Decision, c.Err)
			}
		}
	})
}

func TestSetDoesNotWaitForAStormOfLogins(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var answered sync.WaitGroup
		ch, start := newChain(t, slowAuthenticator("old")), time.Now()
		calls := submitLogins(ch, 60, &answered)
		time.Sleep(time.Second / 2)
		if err := ch.Set(slowAuthenticator("new")); err != nil || time.Since(start) != retireDelay+time.Second {
			t.Errorf("Set returned %v after %v", err, time.Since(start))
		}
		answered.Wait()
		allowedBy := map[string]int{}
		for _, c := range calls {
			if c.Verdict.Decision == hook.Allowed {
				allowedBy[c.By]++
			}
		}
		if allowedBy["old"] != 6 || allowedBy["new"] != 54 {
			t.Errorf("the logins were allowed by %v", allowedBy)
		}
	})
}

func TestSetMovesWaitingMessagesToTheNewPluginsAndRunsEachHookOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var asked atomic.Int64
		appender := func(suffix string) Link {
			return Link{Name: suffix, PassOnError: true, Plugin: Native(hook.Hooks{
				Filters: []string{"#"},
				Transform: func(_ context.Context, _ *hook.Client, m *hook.Message) (hook.Verdict, error) {
					asked.Add(1)
					time.Sleep(time.Second)
					m.Topic += suffix
					return hook.Pass(), nil
				},
			}, NativeOptions{Concurrency: 1})}
		}
		ch, start := newChain(t, appender("/old")), time.Now()
		var answered sync.WaitGroup
		var calls []*Call
		for range 20 {
			batch := []*Call{publishCall("t"), publishCall("t"), publishCall("t")}
			calls = append(calls, batch...)
			answered.Add(1)
			ch.Submit(batch, answered.Done)
		}
		time.Sleep(time.Second / 2)
		if err := ch.Set(appender("/new")); err != nil || time.Since(start) != retireDelay+time.Second {
			t.Errorf("Set returned %v after %v", err, time.Since(start))
		}
		answered.Wait()
		topics := map[string]int{}
		for _, c := range calls {
			if c.Err == nil {
				topics[c.Message.Topic]++
			}
		}
		if topics["t/old"] != 6 || topics["t/new"] != 54 || asked.Load() != 60 {
			t.Errorf("%d calls of the hooks gave %v", asked.Load(), topics)
		}
	})
}

func TestCancelledCallsAreDeniedAndAreNotThePluginsFailures(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var asked atomic.Int64
		transform := Native(hook.Hooks{
			Filters: []string{"#"},
			Transform: func(ctx context.Context, _ *hook.Client, _ *hook.Message) (hook.Verdict, error) {
				asked.Add(1)
				<-ctx.Done()
				return hook.Pass(), ctx.Err()
			},
		}, NativeOptions{Concurrency: 1})
		ch, start := newChain(t, Link{Name: "p", Plugin: transform, PassOnError: true}), time.Now()
		ctx, cancel := context.WithCancel(t.Context())
		running, behind, queued := publishCall("t"), publishCall("t"), publishCall("t")
		var answered sync.WaitGroup
		answered.Add(2)
		ch.SubmitContext(ctx, []*Call{running, behind}, answered.Done)
		synctest.Wait()
		ch.SubmitContext(ctx, []*Call{queued}, answered.Done)
		synctest.Wait()
		cancel()
		answered.Wait()
		for i, c := range []*Call{running, behind, queued} {
			if !errors.Is(c.Err, ErrUnavailable) || c.Verdict.Decision != hook.Denied {
				t.Errorf("call %d: %v, %v", i, c.Verdict.Decision, c.Err)
			}
		}
		if stats := ch.Stats()[0].Hooks[0]; asked.Load() != 1 || stats.Errors != 0 || time.Since(start) != 0 {
			t.Errorf("after %v, the hook has run %d times, and has %d errors", time.Since(start), asked.Load(), stats.Errors)
		}
	})
}
