package broker

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/weirmq/weir/core/internal/hookcall"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/sdk/go/hook"
)

const publishAndReceive = hook.AuthorizePublish | hook.AuthorizeReceive

// countingHooks returns hooks that apply denySecrets to publishing and receiving, and count their calls. They also deny
// QoS 2 and retained messages.
func countingHooks(calls *atomic.Int64, stable hook.Kind) hook.Hooks {
	authorize := func(ctx context.Context, c *hook.Client, a *hook.Access) (hook.Verdict, error) {
		calls.Add(1)
		if a.Retain || a.QoS == 2 {
			return hook.Deny(""), nil
		}
		return denySecrets(ctx, c, a)
	}
	return hook.Hooks{AuthorizePublish: authorize, AuthorizeReceive: authorize, Stable: stable}
}

func TestAStableAllowIsCached(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		var calls atomic.Int64
		w.install(countingHooks(&calls, publishAndReceive))
		c, p := w.subscriber("c", "#", 0), w.connect("p")
		send := func(topic string, wantCalls int64) {
			w.Helper()
			p.Publish(topic, "", 1)
			c.Receive(topic + ` ""`)
			if calls.Swap(0) != wantCalls {
				w.Errorf("%s did not take %d calls", topic, wantCalls)
			}
		}
		for _, wantCalls := range []int64{2, 0} {
			for i := range hookcall.AuthzCacheSize {
				send(fmt.Sprint(i), wantCalls)
			}
			w.advance(2 * verdictLifetime)
		}
		retained := p.Message("0", "", 1)
		retained.Retain = true
		p.Send(retained, p.Message("0", "", 2), p.Message("secret", "", 1), p.Message("secret", "", 1), p.Message("bug", "", 1), p.Message("bug", "", 1))
		p.Expect("PUBACK * 0x87", "PUBREC * 0x87", "PUBACK * 0x87", "PUBACK * 0x87", "PUBACK * 0x87", "PUBACK * 0x87")

		w.install(countingHooks(new(atomic.Int64), publishAndReceive), countingHooks(&calls, hook.AuthorizeReceive))
		calls.Store(0)
		send("0", 2)
		send("0", 1)
	})
}

func TestACachedAllowDoesNotSkipATransform(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		w.install(countingHooks(new(atomic.Int64), publishAndReceive), hook.Hooks{Transform: transformByPayload, Filters: []string{"t"}})
		c, p := w.subscriber("c", "#", 0), w.connect("p")
		for _, payload := range []string{"first", "drop", "last"} {
			p.Publish("t", payload, 0)
		}
		c.Receive(`t "first"`, `t "last"`)
	})
}

func TestCachedAllowsEndWithTheProfile(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		w.install(doublingAuth(w), allowAnyone, countingHooks(new(atomic.Int64), publishAndReceive))
		become := func(c *Client, role string) {
			c.Send(Auth(mqtt.ReAuthenticate, "DOUBLE", role))
			c.Next()
			c.Send(Auth(mqtt.ContinueAuthentication, "DOUBLE", role+role))
			c.Expect(`AUTH 0x00 "welcome"`)
		}
		demoted, resumed, p := w.connectWithChallenge("demoted"), w.subscriber("resumed", "#", 0, spy, Persistent), w.connect("p", spy)
		become(demoted, "spy")
		demoted.Subscribe("#", 0)
		demoted.Send(demoted.Message("secret", "", 0))
		demoted.Receive(`secret ""`)
		resumed.Receive(`secret ""`)

		become(demoted, "x")
		resumed = w.resume("resumed", civilian)
		demoted.Send(demoted.Message("secret", "", 0))
		demoted.ExpectNothing()
		w.expectCount("publish_denied", 1)
		p.Publish("secret", "", 0)
		p.Publish("open", "", 0)
		demoted.Receive(`open ""`)
		resumed.Receive(`open ""`)
	})
}
