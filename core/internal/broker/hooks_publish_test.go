package broker

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

func TestADeniedPublishIsDroppedAndTheConnectionStays(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		w.install(hook.Hooks{AuthorizePublish: denySecrets})
		watcher, c := w.subscriber("watcher", "#", 0), w.connect("v5")
		retained := c.Message("secret", "x", 1)
		retained.Retain = true
		c.Send(c.Message("secret", "", 0), retained, c.Message("secret", "", 2), c.Message("bug", "", 1), c.Message("open", "", 1))
		c.Expect("PUBACK 1 0x87", "PUBREC 2 0x87", "PUBACK 3 0x87", "PUBACK 4")
		old := w.connect("v3", Version(mqtt.V311))
		for qos := range mqtt.QoS(3) {
			old.Publish("secret", "", qos)
		}
		watcher.Receive(`open ""`)
		watcher.ExpectNothing()
		w.subscriber("late", "#", 0).ExpectNothing()
		w.expectCount("publish_denied", 6)
		w.awaitLog("publish_denied", "client=v3", "topic=secret", "spies only")
		w.awaitLog("plugin_failed", "topic=bug", "a bug")
	})
}

func TestAMessageIsRefusedWhileItsPluginIsUnavailable(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		var f flakyPlugin
		f.down.Store(true)
		w.install(hook.Hooks{AuthorizePublish: f.authorize})
		c, old := w.connect("v5"), w.connect("v3", Version(mqtt.V311))
		c.Send(c.Message("t", "", 1))
		c.Expect("PUBACK 1 0x83")
		old.Publish("t", "", 0)
		old.Send(old.Message("t", "", 1))
		old.ExpectEnd()
		w.sendConnect(NewConnect("will", Will("t", "", 0, nil))).Expect("CONNACK 0x88")
	})
}

// transformByPayload is a transform hook. The payload of a message selects what the hook does to it.
func transformByPayload(_ context.Context, _ *hook.Client, m *hook.Message) (hook.Verdict, error) {
	switch string(m.Payload) {
	case "drop":
		return hook.Drop(), nil
	case "reject":
		return hook.Deny("no").WithCode(hook.CodePayloadFormatInvalid), nil
	case "fail":
		m.Topic = "half/done"
		return hook.Pass(), errors.New("failed")
	case "everything":
		p := &m.Properties
		m.Topic, m.Payload, m.QoS, m.Retain = "out", []byte(fmt.Sprint(p.User, p.Expiry)), 1, true
		p.User.Set("k", "new")
		p.ContentType, p.ResponseTopic, p.CorrelationData, p.Expiry, p.UTF8 = "text", "reply", []byte("c"), 5, true
	case "qos0":
		m.QoS = 0
	case "wildcard":
		m.Topic = "a/+"
	case "empty":
		m.Topic = ""
	case "$SYS":
		m.Topic = "$SYS/x"
	case "qos3":
		m.QoS = 3
	case "binary":
		m.Properties.User.Add("k", "\xff")
	case "huge":
		m.Payload = make([]byte, 2000)
	}
	return hook.Pass(), nil
}

func TestTransforms(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		w.install(hook.Hooks{Transform: transformByPayload, Filters: []string{"in/+", "#/tail"}})
		watcher, c := w.subscriber("watcher", "#", 2), w.connect("c")
		c.Publish("in/a", "everything", 0, Int(mqtt.MessageExpiry, 60).AddUser("k", "old"))
		const out = `out "[{k old}] 60" qos=1 id=* %sformat=1 type=text response=reply correlation=c user:k=new expiry=5`
		watcher.Receive(fmt.Sprintf(out, ""))
		w.subscriber("late", "#", 1).Receive(fmt.Sprintf(out, "retain "))

		c.Publish("x/y/tail", "qos0", 2)
		c.Publish("elsewhere", "drop", 0)
		watcher.Receive(`x/y/tail "qos0"`, `elsewhere "drop"`)
		c.Publish("in/a", "drop", 1)
		c.Publish("in/a", "drop", 2)
		c.Send(c.Message("in/a", "reject", 1))
		c.Expect("PUBACK * 0x99")
		for _, invalid := range []string{"fail", "wildcard", "empty", "$SYS", "qos3", "binary", "huge"} {
			c.Send(c.Message("in/a", invalid, 1))
			c.Expect("PUBACK * 0x87")
		}
		watcher.ExpectNothing()
		w.awaitLog("plugin_failed", "hook=transform", "holds a wildcard")
	}, func(l *Limits) { l.MaxPacketSize = 1000 })
}

func TestAFailedTransformMayPassTheMessageOn(t *testing.T) {
	t.Parallel()
	notOnCluster(t, setsOneChain)
	runHooked(t, func(w *world) {
		p := plugins.Native(hook.Hooks{Transform: transformByPayload, Filters: []string{"#"}, AuthorizePublish: denySecrets}, plugins.NativeOptions{Inline: w.inline})
		w.must(w.hooks.Set(plugins.Link{Name: "p", Plugin: p, PassOnError: true}))
		c := w.subscriber("c", "#", 0)
		c.Send(c.Message("t", "fail", 0), c.Message("bug", "", 0), c.Message("t", "wildcard", 0))
		c.Receive(`t "fail"`, `t "wildcard"`)
		w.awaitLog("passed on", "plugin=p")
	})
}

func TestATransformRunsOnceBeforeStorage(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		var runs atomic.Int64
		w.install(hook.Hooks{Filters: []string{"#"}, Transform: func(_ context.Context, _ *hook.Client, m *hook.Message) (hook.Verdict, error) {
			m.Payload, m.QoS = fmt.Append(nil, "run ", runs.Add(1)), 1
			return hook.Pass(), nil
		}})
		w.subscriber("a", "t", 2, Persistent).Disconnect()
		w.subscriber("b", "t", 2, Persistent).Disconnect()
		p := w.connect("p", Persistent)
		m := p.Message("t", "plain", 2)
		p.Send(m, m)
		p.Expect("PUBREC 1", "PUBREC 1")
		restarts["crash"](w)
		w.resume("p").Complete(m)
		for _, id := range []string{"a", "b"} {
			c := w.resume(id)
			c.Receive(`t "run 1" qos=1 id=1`)
			c.ExpectNothing()
		}
	})
}

// batchRecorder is a plugin that never answers on the event loop. It records the topics of each batch of calls.
type batchRecorder struct {
	mu   sync.Mutex
	runs []string
}

func (*batchRecorder) Manifest() plugins.Manifest {
	return plugins.Manifest{Hooks: hook.AuthorizePublish}
}
func (*batchRecorder) Try(*plugins.Call) bool { return false }
func (*batchRecorder) Close() error           { return nil }

func (b *batchRecorder) Run(calls []*plugins.Call) {
	var topics []string
	for _, c := range calls {
		topics = append(topics, c.Access.Topic)
		c.Verdict, c.Err = denySecrets(context.Background(), c.Client, &c.Access)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.runs = append(b.runs, strings.Join(topics, " "))
}

func TestOneReadIsOneBatchAndEachAnswerFindsItsMessage(t *testing.T) {
	t.Parallel()
	notOnCluster(t, setsOneChain)
	run(t, func(w *world) {
		var b batchRecorder
		w.must(w.hooks.Set(plugins.Link{Name: "p", Plugin: &b}))
		watcher, c := w.subscriber("watcher", "#", 0), w.connect("c")
		alias, twice := Int(mqtt.TopicAlias, 1), c.Message("twice", "", 2)
		c.Send(
			c.Message("a", "", 0, alias), Ping, c.Message("", "", 0, alias), c.Message("secret", "", 0, alias),
			c.Message("", "", 0, alias), twice, c.Message("b", "", 0),
			twice, c.Message("c", "", 0), c.Message("$SYS/x", "", 0), c.Message("d", "", 0),
			&mqtt.Unsubscribe{ID: 9, Filters: []string{"x"}}, c.Message("e", "", 0), Raw{0x30, 0x00},
		)
		c.ExpectEnd("PINGRESP", "PUBREC 1", "PUBREC 1", "UNSUBACK 0x11", "DISCONNECT 0x81")
		watcher.Receive(`a ""`, `a ""`, `twice ""`, `b ""`, `c ""`, `d ""`, `e ""`)
		watcher.ExpectNothing()
		b.mu.Lock()
		defer b.mu.Unlock()
		if want := []string{"a a secret", "secret twice b", "c", "d", "e"}; !slices.Equal(b.runs, want) {
			w.Errorf("got %q, want %q", b.runs, want)
		}
	})
}

func TestNoMessageSkipsAHookDuringAReload(t *testing.T) {
	t.Parallel()
	notOnCluster(t, setsOneChain)
	runHooked(t, func(w *world) {
		appendMark := hook.Hooks{Filters: []string{"#"}, Transform: func(_ context.Context, _ *hook.Client, m *hook.Message) (hook.Verdict, error) {
			m.Payload = append(slices.Clip(m.Payload), '!')
			return hook.Pass(), nil
		}}
		install := func() error {
			return w.hooks.Set(
				plugins.Link{Name: "first", Plugin: plugins.Native(appendMark, plugins.NativeOptions{Inline: hook.Transform, Close: func() error { return nil }})},
				plugins.Link{Name: "second", Plugin: plugins.Native(appendMark, plugins.NativeOptions{Inline: w.inline, Close: func() error { return nil }})},
			)
		}
		w.must(install())
		c, ctx := w.subscriber("c", "t", 0), w.Context()
		var reloading sync.WaitGroup
		w.Cleanup(reloading.Wait)
		reloading.Go(func() {
			for ctx.Err() == nil {
				if err := install(); err != nil {
					w.Error(err)
				}
				runtime.Gosched() // otherwise the broker's goroutines wait for this one to be preempted
			}
		})
		for i := range 100 {
			var sent []Appender
			var want []string
			for j := range 10 {
				sent, want = append(sent, c.Message("t", fmt.Sprint(i, j), 0)), append(want, fmt.Sprintf(`t "%d %d!!"`, i, j))
			}
			c.Send(sent...)
			c.Receive(want...)
		}
	})
}

func TestSubscribeHooks(t *testing.T) {
	t.Parallel()
	notOnCluster(t, "an acknowledgement may be sent before the message is delivered to its own publisher")
	runHooked(t, func(w *world) {
		w.install(hook.Hooks{AuthorizeSubscribe: denySecrets}, hook.Hooks{AuthorizeSubscribe: func(_ context.Context, _ *hook.Client, a *hook.Access) (hook.Verdict, error) {
			a.QoS = 1
			if a.Group == "closed" {
				return hook.Deny("").WithCode(hook.CodeQuotaExceeded), nil
			}
			return hook.Pass(), nil
		}})
		c := w.connect("c")
		subs := append(filters(2, "a", "secret", "$share/g/secret", "$share/closed/a", "$share/secret/b", "bug"), filters(0, "low")...)
		c.Send(&mqtt.Subscribe{ID: 1, Subscriptions: subs}, c.Message("secret", "", 0), c.Message("a", "", 2))
		c.Expect("SUBACK 0x01 0x87 0x87 0x97 0x01 0x87 0x00", `PUBLISH a "" qos=1 id=1`, "PUBREC 1")

		many, want := slices.Repeat(filters(1, "a", "secret", "b"), maxBatchCalls), strings.Repeat(" 0x01 0x80 0x01", maxBatchCalls)
		old := w.connect("old", Version(mqtt.V311))
		old.Send(&mqtt.Subscribe{ID: 1, Subscriptions: many})
		old.Expect("SUBACK" + want)

		w.restartWithPolicy(Policy{HideDenials: true})
		c = w.connect("c")
		c.Send(&mqtt.Subscribe{ID: 1, Subscriptions: filters(0, "secret")})
		if p := c.Expect("SUBACK 0x80"); len(p.Properties) > 0 {
			w.Errorf("the SUBACK has the properties %q", p.Properties)
		}
	})
}

func TestATakeoverDoesNotWaitLongForHooks(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		g := newGate()
		defer close(g.opened)
		w.install(hook.Hooks{AuthorizePublish: g.authorize})
		old := w.connect("c")
		old.Send(old.Message("t", "", 1))
		<-g.entered
		next := w.sendConnect(NewConnect("c"))
		w.expectSilence(next)
		Eventually(w.T, "the old connection has gone", func() bool {
			w.advance(time.Second)
			return w.stats().Incidents["takeover"] == 1
		})
		old.ExpectEnd("DISCONNECT 0x8E")
		next.Expect("CONNACK 0x00")
	})
}
