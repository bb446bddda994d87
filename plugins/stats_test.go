package plugins

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
)

func describeStats(ch *Chain) string {
	var lines []string
	for _, p := range ch.Stats() {
		for _, h := range p.Hooks {
			lines = append(lines, fmt.Sprintf("%s %v %d/%d/%d", p.Name, h.Kind, h.Calls, h.Denials, h.Errors))
		}
	}
	return strings.Join(lines, ", ")
}

func TestStatsCountEachAnswerOnceAndOutlastASet(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate := func() Link {
			return authorizer("gate", NativeOptions{Inline: hook.AuthorizePublish}, func(_ context.Context, a *hook.Access) hook.Verdict {
				return map[string]hook.Verdict{"denied": hook.Deny(""), "nonsense": hook.Drop()}[a.Topic]
			})
		}
		filter := Link{Name: "filter", PassOnError: true, Plugin: Native(hook.Hooks{
			Filters: []string{"#"},
			Transform: func(_ context.Context, _ *hook.Client, m *hook.Message) (hook.Verdict, error) {
				if m.Topic == "broken" {
					return hook.Pass(), errors.New("broken")
				}
				return map[string]hook.Verdict{"dropped": hook.Drop()}[m.Topic], nil
			},
			Connected: func(context.Context, *hook.Client, *hook.Event) error { return nil },
			Dropped:   func(context.Context, *hook.Client, *hook.Event) error { return errors.New("broken") },
		}, NativeOptions{})}
		ch := newChain(t, gate(), filter)
		for _, topic := range []string{"fine", "denied", "nonsense", "dropped", "broken"} {
			if c := publishCall(topic); !ch.Try(c) {
				ch.await(c.Keep())
			}
		}
		for _, kind := range []hook.Kind{hook.EventConnected, hook.EventConnected, hook.EventDropped, hook.EventSubscribed} {
			ch.Notify(kind, new(hook.Client), new(hook.Event))
		}
		synctest.Wait()
		expect(t, describeStats(ch), "gate publish 5/1/1, filter transform 3/1/1, filter connected 2/0/0, filter dropped 1/0/1")

		expect(t, ch.Host("gate", HostOptions{}).Count("own", 7), nil)
		expect(t, ch.Set(gate()), nil)
		expect(t, ch.Set(filter, gate()), nil)
		expect(t, describeStats(ch), "filter transform 0/0/0, filter connected 0/0/0, filter dropped 0/0/0, gate publish 5/1/1")
		expect(t, ch.Stats()[1].Counters["own"], 7)
		expect(t, len((*Chain)(nil).Stats()), 0)
	})
}

func TestLatencyWeighsSampledCallsLikeTheOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ch := newChain(t, authorizer("p", NativeOptions{Inline: hook.AuthorizePublish}, func(context.Context, *hook.Access) hook.Verdict {
			time.Sleep(time.Millisecond)
			return hook.Pass()
		}))
		for call, i := publishCall("t"), 0; i < 10*samplePeriod; i++ {
			ch.Try(call)
		}
		ch.await(publishCall("t"), publishCall("t"))
		latency := ch.Stats()[0].Hooks[0].Latency
		expect(t, latency.Count(), 10*samplePeriod+2)
		expect(t, latency.Sum, (10*samplePeriod+2*2)*time.Millisecond)
	})
}

func passer() Link {
	return authorizer("p", NativeOptions{Inline: hook.AuthorizePublish}, func(context.Context, *hook.Access) hook.Verdict { return hook.Pass() })
}

func TestConcurrentCallsAreAllCounted(t *testing.T) {
	ch := newChain(t, passer())
	var loops sync.WaitGroup
	for range 16 {
		loops.Go(func() {
			for call, i := publishCall("t"), 0; i < 5000; i++ {
				ch.Try(call)
			}
		})
	}
	loops.Wait()
	expect(t, describeStats(ch), "p publish 80000/0/0")
}

func TestCountingAllocatesNothing(t *testing.T) {
	ch, call := newChain(t, passer()), publishCall("t")
	expect(t, testing.AllocsPerRun(10, func() {
		for range samplePeriod {
			ch.Try(call)
		}
	}), 0)
}
