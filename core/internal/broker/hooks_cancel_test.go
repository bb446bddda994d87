package broker

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// heldHook is a hook that allows everything. Its calls for the client "held" wait until the test closes opened, or until
// they are cancelled.
type heldHook struct{ entered, cancelled, opened chan struct{} }

func newHeldHook() *heldHook {
	return &heldHook{make(chan struct{}, 16), make(chan struct{}, 16), make(chan struct{})}
}

func (h *heldHook) authorize(ctx context.Context, c *hook.Client, _ *hook.Access) (hook.Verdict, error) {
	if c.ID != "held" {
		return hook.Allow(), nil
	}
	h.entered <- struct{}{}
	select {
	case <-h.opened:
		return hook.Allow(), nil
	case <-ctx.Done():
		h.cancelled <- struct{}{}
		return hook.Pass(), ctx.Err()
	}
}

func (h *heldHook) authenticate(ctx context.Context, c *hook.Client, _ *hook.Login) (hook.Verdict, error) {
	return h.authorize(ctx, c, nil)
}

// installPatient is like install, but the hooks have no timeout that could end their contexts.
func (w *world) installPatient(hooks hook.Hooks) {
	w.Helper()
	for _, node := range w.nodes() {
		w.must(node.hooks.Set(plugins.Link{Name: "p", Plugin: plugins.Native(hooks, plugins.NativeOptions{Timeout: time.Hour})}))
	}
}

func (w *world) awaitSignal(signals chan struct{}, what string) {
	w.Helper()
	Eventually(w.T, what, func() bool { return len(signals) > 0 })
	<-signals
}

// awaitEntry waits until the held client's call has begun, and lets halfCloseTime pass.
func (w *world) awaitEntry(h *heldHook) {
	w.Helper()
	w.awaitSignal(h.entered, "the hook is called")
	w.advance(halfCloseTime)
}

func TestTheLoginOfAClientThatHasLeftIsCancelled(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		h := newHeldHook()
		w.installPatient(hook.Hooks{Authenticate: h.authenticate})
		watcher := w.subscriber("watcher", "#", 0)
		subscribe := &mqtt.Subscribe{ID: 1, Subscriptions: filters(0, "t")}
		for _, behind := range [][]Appender{nil, {Ping, &mqtt.Disconnect{}}, {subscribe}, {Raw{0x30, 10, 0}}} {
			c := w.sendConnect(NewConnect("held", Will("will", "", 0, nil)), behind...)
			w.awaitEntry(h)
			c.Cut()
			w.awaitSignal(h.cancelled, "the login is cancelled")
		}
		c := w.sendConnect(NewConnect("held"))
		c.Cut()
		w.awaitSignal(h.entered, "the hook is called")
		Eventually(w.T, "the login of a client that did not wait is cancelled", func() bool {
			w.advance(halfCloseTime)
			return len(h.cancelled) > 0
		})
		Eventually(w.T, "all are counted", func() bool { return w.stats().Incidents["login_abandoned"] == 5 })
		w.awaitLog("client=held", "closed the connection while its login waited")
		w.expectCount("plugin_failed", 0)
		watcher.ExpectNothing()
	})
}

func TestPacketsBehindALoginOutliveTheirConnection(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		watcher := w.subscriber("watcher", "#", 0)
		leave := func(connect *mqtt.Connect, behind ...Appender) {
			h := newHeldHook()
			w.installPatient(hook.Hooks{Authenticate: h.authenticate, AuthorizePublish: h.authorize})
			c := w.sendConnect(connect)
			w.awaitEntry(h)
			c.Send(behind...)
			c.Cut()
			w.awaitLoops()
			close(h.opened)
		}
		will, disconnect := Will("will", "", 0, nil), &mqtt.Disconnect{}
		leave(NewConnect("held", will), &mqtt.Publish{Topic: []byte("first")}, disconnect)
		watcher.Receive(`first ""`)
		leave(NewConnect("held", will), &mqtt.Publish{Topic: []byte("second")})
		watcher.Receive(`second ""`, `will ""`)
		large := &mqtt.Publish{Topic: []byte("large"), Payload: []byte(strings.Repeat("x", 20<<10))}
		leave(NewConnect("held"), large, disconnect)
		watcher.Receive(`large (20480 bytes)`)
		leave(NewConnect("held", Persistent), &mqtt.Subscribe{ID: 1, Subscriptions: filters(1, "t")}, disconnect)
		Eventually(w.T, "the session has its subscription", func() bool { return w.stats().Subscriptions == 2 })
		watcher.ExpectNothing()
	})
}

func TestALoginThatWasGivenUpDoesNotTakeOverALaterOne(t *testing.T) {
	t.Parallel()
	notOnCluster(t, "a node does not know when a client connected to another")
	run(t, func(w *world) {
		h := newHeldHook()
		w.installPatient(hook.Hooks{Authenticate: func(ctx context.Context, c *hook.Client, l *hook.Login) (hook.Verdict, error) {
			if string(l.Password) != "first" {
				return hook.Allow(), nil
			}
			return h.authenticate(ctx, c, l)
		}})
		watcher := w.subscriber("watcher", "#", 0)
		first := w.sendConnect(NewConnect("held", User("u", "first")), &mqtt.Publish{Topic: []byte("stale")})
		w.awaitEntry(h)
		first.Cut()
		w.awaitLoops()
		second := w.connect("held", User("u", "second"), Will("will", "", 0, nil))
		close(h.opened)
		w.awaitLog("login_abandoned", "has connected again")
		second.ExpectNothing()
		watcher.ExpectNothing()
	})
}

func TestAHalfClosedClientGetsAQuickAnswer(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		h := newHeldHook()
		w.installPatient(hook.Hooks{Authenticate: h.authenticate})
		c := w.sendConnect(NewConnect("held"))
		half, _ := c.Conn.(interface{ CloseWrite() error })
		w.must(half.CloseWrite())
		w.awaitSignal(h.entered, "the hook is called")
		w.awaitLoops()
		close(h.opened)
		c.ExpectEnd("CONNACK 0x00")
	})
}

func TestTheSubscribeOfAClientThatHasLeftIsCancelledUnlessItsSessionStays(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		h := newHeldHook()
		w.installPatient(hook.Hooks{AuthorizeSubscribe: h.authorize})
		watcher := w.subscriber("watcher", "#", 0)
		leave := func(options ...Option) {
			c := w.connect("held", append(options, Will("will", "", 0, nil))...)
			c.Send(&mqtt.Subscribe{ID: 1, Subscriptions: filters(1, "t")})
			w.awaitEntry(h)
			c.Send(c.Message("last", "", 0), &mqtt.Disconnect{})
			c.Cut()
		}
		leave()
		w.awaitSignal(h.cancelled, "the call is cancelled")
		watcher.Receive(`last ""`)

		leave(Persistent)
		w.awaitLoops()
		close(h.opened)
		watcher.Receive(`last ""`)
		Eventually(w.T, "the session has its subscription", func() bool { return w.stats().Subscriptions == 2 })
		watcher.ExpectNothing()
	})
}

func TestTheReceiveCallsOfAClientThatHasLeftAreCancelled(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		h := newHeldHook()
		w.installPatient(hook.Hooks{AuthorizeReceive: h.authorize})
		c := w.subscriber("held", "t", 0)
		w.connect("publisher").Publish("t", "", 0)
		w.awaitEntry(h)
		c.Cut()
		w.awaitSignal(h.cancelled, "the call is cancelled")
		w.expectCount("plugin_failed", 0)
	})
}

func TestThePublishCallsOfAConnectionThatIsTakenOverAreCancelled(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		h := newHeldHook()
		w.installPatient(hook.Hooks{AuthorizePublish: h.authorize})
		old := w.connect("held")
		old.Send(old.Message("t", "", 1))
		w.awaitEntry(h)
		next := w.sendConnect(NewConnect("held"))
		Eventually(w.T, "the call is cancelled", func() bool {
			w.advance(time.Second)
			return len(h.cancelled) > 0
		})
		next.Expect("CONNACK 0x00")
	})
}
