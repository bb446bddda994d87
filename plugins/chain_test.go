package plugins

import (
	"context"
	"errors"
	"log/slog"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"go.uber.org/goleak"

	"github.com/weirmq/weir/sdk/go/hook"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func newChain(t *testing.T, links ...Link) *Chain {
	t.Helper()
	ch := NewChain(slog.New(slog.DiscardHandler))
	t.Cleanup(ch.Close)
	if err := ch.Set(links...); err != nil {
		t.Fatal(err)
	}
	return ch
}

func publishCall(topic string) *Call {
	return &Call{Call: hook.Call{
		Kind: hook.AuthorizePublish | hook.Transform, Client: new(hook.Client), Access: hook.Access{Topic: topic}, Message: hook.Message{Topic: topic},
	}}
}

func (ch *Chain) await(calls ...*Call) {
	done := make(chan struct{})
	ch.Submit(calls, func() { close(done) })
	<-done
}

func authorizer(name string, options NativeOptions, f func(context.Context, *hook.Access) hook.Verdict) Link {
	return Link{Name: name, Plugin: Native(hook.Hooks{
		AuthorizePublish: func(ctx context.Context, _ *hook.Client, a *hook.Access) (hook.Verdict, error) { return f(ctx, a), nil },
	}, options)}
}

func TestADenialOverridesAGrantWhichLaterPluginsSee(t *testing.T) {
	var asked int
	ch := newChain(t,
		authorizer("first", NativeOptions{Inline: hook.AuthorizePublish}, func(_ context.Context, a *hook.Access) hook.Verdict {
			asked++
			if a.Topic == "other" {
				return hook.Pass()
			}
			return hook.Allow()
		}),
		authorizer("second", NativeOptions{}, func(_ context.Context, a *hook.Access) hook.Verdict {
			if !a.Granted || a.Topic == "vetoed" {
				return hook.Deny("")
			}
			return hook.Pass()
		}),
	)
	first := publishCall("granted")
	if ch.Try(first) {
		t.Fatal("a blocking hook answered at once")
	}
	calls := []*Call{first.Keep(), publishCall("vetoed"), publishCall("other")}
	ch.await(calls...)
	for i, want := range []string{"", "second", "second"} {
		if c := calls[i]; c.By != want || (c.Verdict.Decision == hook.Denied) != (want != "") {
			t.Errorf("%s: %v by %q", c.Access.Topic, c.Verdict.Decision, c.By)
		}
	}
	if asked != 3 {
		t.Errorf("the first plugin was asked %d times about 3 calls", asked)
	}
}

func TestALateHookFailsItsBatchOnceAndCannotTouchIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ch := newChain(t, authorizer("slow", NativeOptions{Timeout: time.Second, Concurrency: 1}, func(_ context.Context, a *hook.Access) hook.Verdict {
			if a.Topic == "slow" {
				time.Sleep(time.Minute)
			}
			return hook.Allow()
		}))
		calls, start := []*Call{publishCall("quick"), publishCall("slow"), publishCall("quick"), publishCall("quick")}, time.Now()
		ch.await(calls...)
		if time.Since(start) != time.Second {
			t.Errorf("the batch took %v", time.Since(start))
		}
		time.Sleep(time.Hour)
		for i, c := range calls {
			if late := i > 0; errors.Is(c.Err, ErrUnavailable) != late || (c.Verdict.Decision == hook.Denied) != late {
				t.Errorf("call %d: %v, %v", i, c.Verdict.Decision, c.Err)
			}
		}
	})
}

func TestSetClosesAPluginAfterItsLastCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var closed, keptClosed atomic.Bool
		closer := func(flag *atomic.Bool) NativeOptions {
			return NativeOptions{Close: func() error { flag.Store(true); return nil }}
		}
		slow := func(context.Context, *hook.Access) hook.Verdict {
			time.Sleep(time.Second)
			if closed.Load() {
				return hook.Deny("closed too early")
			}
			return hook.Pass()
		}
		kept := authorizer("kept", closer(&keptClosed), slow)
		ch, call := newChain(t, authorizer("old", closer(&closed), slow), kept), publishCall("t")
		ch.Submit([]*Call{call}, func() {})
		synctest.Wait()
		if err := ch.Set(kept); err != nil || !closed.Load() || keptClosed.Load() || call.Verdict.Decision != hook.Passed {
			t.Errorf("%v; closed: %v and %v; %+v", err, closed.Load(), keptClosed.Load(), call.Verdict)
		}
		ch.Close()
		if call = publishCall("t"); !ch.Try(call) || !errors.Is(call.Err, ErrUnavailable) || !keptClosed.Load() {
			t.Errorf("a closed chain answered %v, %v", call.Verdict.Decision, call.Err)
		}
	})
}

func TestAnIdleCallDoesNotKeepAReplacedPluginAlive(t *testing.T) {
	for _, inline := range []hook.Kind{0, hook.AuthorizePublish} {
		verdict := new(hook.Allow())
		held := weak.Make(verdict)
		ch := newChain(t, authorizer("old", NativeOptions{Inline: inline}, func(context.Context, *hook.Access) hook.Verdict { return *verdict }))
		call := publishCall("t")
		ch.Try(call)
		if err := ch.Set(); err != nil {
			t.Fatal(err)
		}
		runtime.GC()
		if held.Value() != nil {
			t.Errorf("with the inline hooks %q, the old plugin is still in memory", inline)
		}
		runtime.KeepAlive(call)
	}
}

func TestSetRefusesWhatItCannotUse(t *testing.T) {
	transform := func(context.Context, *hook.Client, *hook.Message) (hook.Verdict, error) { return hook.Pass(), nil }
	link := func(name string, h hook.Hooks) Link { return Link{Name: name, Plugin: Native(h, NativeOptions{})} }
	good := link("p", hook.Hooks{Transform: transform, Filters: []string{"#"}})
	ch := newChain(t, good)
	for want, links := range map[string][]Link{
		"has no hooks":             {link("p", hook.Hooks{})},
		"declares no topic filter": {link("p", hook.Hooks{Transform: transform})},
		`"a/#/b", which is not`:    {link("p", hook.Hooks{Transform: transform, Filters: []string{"a/#/b"}})},
		`"#/a/#", which is not`:    {link("p", hook.Hooks{Transform: transform, Filters: []string{"#/a/#"}})},
		"no authenticate hook":     {link("p", hook.Hooks{Transform: transform, Filters: []string{"#"}, Methods: []string{"M"}})},
		"a name of its own":        {good, good},
	} {
		if err := ch.Set(links...); err == nil || !strings.Contains(err.Error(), want) || ch.Generation() != 1 {
			t.Errorf("want %s, got %v", want, err)
		}
	}
}

func TestDeclaredFilters(t *testing.T) {
	for filter, topics := range map[string]map[string]bool{
		"#":       {"a": true, "/": true, "$x": false},
		"a/#":     {"a": true, "a/b/c": true, "ab": false},
		"+/b":     {"a/b": true, "/b": true, "$a/b": false, "a/b/c": false, "b": false},
		"$a/+":    {"$a/b": true, "$a": false},
		"#/raw":   {"raw": true, "/raw": true, "a/b/raw": true, "a/draw": false, "raw/a": false, "$a/raw": false},
		"#/+/raw": {"a/raw": true, "a/b/raw": true, "raw": false},
	} {
		for topic, want := range topics {
			if got := (&Manifest{Filters: []string{filter}}).covers(topic); got != want {
				t.Errorf("%s covers %s: %v", filter, topic, got)
			}
		}
	}
}

func TestCloseDeliversEventsForAWhile(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var delivered atomic.Int64
		ch := newChain(t, Link{Name: "p", Plugin: Native(hook.Hooks{Connected: func(context.Context, *hook.Client, *hook.Event) error {
			time.Sleep(30 * time.Millisecond)
			delivered.Add(1)
			return nil
		}}, NativeOptions{})})
		queued, client := 0, &hook.Client{Username: strings.Repeat("u", 60_000)}
		for ch.Notify(hook.EventConnected, client, new(hook.Event)) {
			queued++
		}
		if queued > 2*queueBytes/60_000 {
			t.Errorf("%d large events were queued", queued)
		}
		start := time.Now()
		ch.Close()
		if time.Since(start) > drainTimeout+time.Second/2 || delivered.Load() < 100 {
			t.Errorf("Close took %v, and %d events were delivered", time.Since(start), delivered.Load())
		}
	})
}

func TestCloseDoesNotWaitForAHungPlugin(t *testing.T) {
	for events, want := range map[int64]time.Duration{0: 0, 100: stallTimeout} {
		synctest.Test(t, func(t *testing.T) {
			var delivered atomic.Int64
			thaw := make(chan struct{})
			defer close(thaw)
			hung := hook.Hooks{
				AuthorizePublish: func(context.Context, *hook.Client, *hook.Access) (hook.Verdict, error) {
					<-thaw
					return hook.Allow(), nil
				},
				Connected: func(context.Context, *hook.Client, *hook.Event) error { <-thaw; return nil },
			}
			healthy := hook.Hooks{Connected: func(context.Context, *hook.Client, *hook.Event) error { delivered.Add(1); return nil }}
			ch := newChain(t, Link{Name: "hung", Plugin: Native(hung, NativeOptions{})}, Link{Name: "healthy", Plugin: Native(healthy, NativeOptions{})})
			call, start := publishCall("t"), time.Now()
			ch.Submit([]*Call{call}, func() {})
			for range events {
				ch.Notify(hook.EventConnected, new(hook.Client), new(hook.Event))
			}
			synctest.Wait()
			ch.Close()
			if time.Since(start) != want || delivered.Load() != events || !errors.Is(call.Err, ErrUnavailable) {
				t.Errorf("Close took %v, %d of %d events were delivered, and the call ended in %v", time.Since(start), delivered.Load(), events, call.Err)
			}
		})
	}
}
