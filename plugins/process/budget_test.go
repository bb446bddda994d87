package process

import (
	"context"
	"testing"
	"testing/synctest"
	"time"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// unconnected is a supervisor as a plugin, with no process behind it.
type unconnected struct{ *supervisor }

func (unconnected) Close() error { return nil }

func TestACancelledCallKeepsItsBytesWhileThePluginHasThem(t *testing.T) {
	const size, timeout = 2 * batchBytes, time.Minute
	for name, end := range map[string]func(*session, *batch){
		"not sent":        nil,
		"answered":        func(_ *session, b *batch) { close(b.done) },
		"past its limit":  func(*session, *batch) { time.Sleep(timeout) },
		"process is gone": func(s *session, _ *batch) { s.end(errClosed) },
	} {
		synctest.Test(t, func(t *testing.T) {
			s := newSession(nil, Options{Timeout: timeout, Concurrency: 8, MaxCalls: 8, MaxBytes: size})
			s.maxMessage, s.manifest = defaultMaxMessage, plugins.Manifest{Hooks: hook.Transform, Filters: []string{"#"}}
			p, chain := newSupervisor("", s), plugins.NewChain(nil)
			defer chain.Close()
			if err := chain.Set(plugins.Link{Name: "p", Plugin: unconnected{p}}); err != nil {
				t.Fatal(err)
			}
			ctx, cancel := context.WithCancel(t.Context())
			call := hook.Call{Kind: hook.Transform, Client: new(hook.Client), Message: hook.Message{Topic: "t", Payload: make([]byte, size)}}
			chain.SubmitContext(ctx, []*plugins.Call{{Call: call}}, func() {})
			b := (<-s.out).batch
			if end != nil {
				s.markSent(b)
			}
			cancel()
			synctest.Wait()
			if end != nil {
				if p.large.free.TryAcquire(1) {
					t.Fatalf("%s: the bytes were released while the plugin had them", name)
				}
				end(s, b)
				synctest.Wait()
			}
			if !p.large.free.TryAcquire(size) {
				t.Errorf("%s: the bytes were not released", name)
			}
		})
	}
}
