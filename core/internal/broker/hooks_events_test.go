package broker

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

func TestEventsComeInOrder(t *testing.T) {
	t.Parallel()
	notOnCluster(t, "each node queues its own events, so those of two nodes have no order")
	run(t, func(w *world) {
		events := make(chan string, 100)
		note := func(name string) func(context.Context, *hook.Client, *hook.Event) error {
			return func(_ context.Context, c *hook.Client, e *hook.Event) error {
				events <- fmt.Sprintf("%s %s %q %d %v %q", name, c.ID, e.Topic, e.QoS, e.Resumed, e.Cause)
				return nil
			}
		}
		w.install(denyPublishingSecrets, hook.Hooks{
			Connected: note("connected"), Disconnected: note("disconnected"), Subscribed: note("subscribed"),
			Unsubscribed: note("unsubscribed"), Dropped: note("dropped"),
		})
		c := w.subscriber("c", "t", 1, Persistent, With(mqtt.MaximumPacketSize, 100))
		c.Publish("secret", "", 0)
		c.Publish("t", string(make([]byte, 200)), 0)
		c = w.resume("c")
		c.Send(&mqtt.Unsubscribe{ID: 1, Filters: []string{"never", "t"}})
		c.Next()
		c.Disconnect()
		for _, want := range []string{
			`connected c "" 0 false ""`,
			`subscribed c "t" 1 false ""`,
			`dropped c "secret" 0 false "publish_denied"`,
			`dropped c "t" 0 false "message_too_large"`,
			`disconnected c "" 0 false "another connection uses the same client id"`,
			`connected c "" 0 true ""`,
			`unsubscribed c "t" 0 false ""`,
			`disconnected c "" 0 false "the client disconnected"`,
		} {
			select {
			case got := <-events:
				if got != want {
					w.Fatalf("\nwant %s\n got %s", want, got)
				}
			case <-time.After(Patience):
				w.Fatalf("no event came for %s", want)
			}
		}
	})
}

func TestASlowEventHookHoldsUpNoClient(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		g := newGate()
		defer close(g.opened)
		w.inline = hook.AuthorizePublish
		w.install(denyPublishingSecrets, hook.Hooks{Dropped: func(context.Context, *hook.Client, *hook.Event) error {
			g.wait()
			return nil
		}})
		c := w.connect("c")
		w.flood(c, 40_000, func(int) *mqtt.Publish { return c.Message("secret", "", 0) })
		w.awaitLog("event_lost", "event=dropped")
	})
}

func TestAPluginsMessagesCannotLoop(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		host := w.hooks.Host("p1", plugins.HostOptions{})
		w.install(hook.Hooks{
			Filters: []string{"#"},
			Transform: func(ctx context.Context, _ *hook.Client, m *hook.Message) (hook.Verdict, error) {
				if err := host.Publish(ctx, hook.Message{Topic: "$SYS/x"}); !errors.Is(err, hook.ErrInvalid) {
					w.Errorf("a publish to $SYS gave %v", err)
				}
				return hook.Drop(), host.Publish(ctx, hook.Message{Topic: "copy/" + m.Topic, Payload: m.Payload, QoS: 1})
			},
			AuthorizeReceive: func(ctx context.Context, _ *hook.Client, _ *hook.Access) (hook.Verdict, error) {
				if err := host.Publish(ctx, hook.Message{Topic: "echo"}); !errors.Is(err, hook.ErrForbidden) {
					w.Errorf("a publish from the receive hook gave %v", err)
				}
				return hook.Pass(), nil
			},
		})
		c := w.subscriber("c", "#", 1)
		c.Send(c.Message("a", "1", 0), c.Message("b", "2", 0))
		c.Receive(`copy/a "1" qos=1 id=1`, `copy/b "2" qos=1 id=2`)
		c.ExpectNothing()
	})
}
