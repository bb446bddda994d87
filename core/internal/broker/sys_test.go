package broker

import (
	"context"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/sdk/go/hook"
)

func withSys(o *Options, _ *Listener) { o.SysInterval, o.Version = 10*time.Second, "1.2" }

func TestSysTopicsAreRetainedAndRefreshed(t *testing.T) {
	t.Parallel()
	notOnCluster(t, "each node has its own $SYS topics")
	run(t, func(w *world) {
		w.restartAdjusted(withSys)
		everything := w.subscriber("everything", "#", 0)
		c := w.subscriber("c", "$SYS/+/uptime", 1)
		c.Receive(`$SYS/broker/uptime "0 seconds" retain`)
		c.SubscribeWith(mqtt.Subscription{Filter: "$SYS/broker/version", RetainHandling: mqtt.SendNoRetained}, nil)
		w.advance(9 * time.Second)
		c.ExpectNothing()
		syncs := w.disk.syncs.Load()
		w.advance(time.Second)
		c.Receive(`$SYS/broker/version "weir version 1.2"`, `$SYS/broker/uptime "10 seconds"`)
		everything.ExpectNothing()
		w.flush()
		if w.disk.syncs.Load() != syncs || w.stats().Retained != 0 {
			w.Error("$SYS has gone to the disk")
		}
	})
}

func TestARepeatedSysFilterIsAnsweredOnce(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory")
	w.restartAdjusted(withSys)
	c := w.connect("c")
	c.Send(&mqtt.Subscribe{ID: 1, Subscriptions: filters(0, "$SYS/+/uptime", "$SYS/+/uptime")})
	c.Expect("SUBACK 0x00 0x00", `PUBLISH $SYS/broker/uptime "0 seconds" retain`)
	c.ExpectNothing()
}

func TestSysFigures(t *testing.T) {
	t.Parallel()
	w := newWorld(t, "memory")
	w.restartAdjusted(withSys)
	w.cut(w.subscriber("away", "t", 1, Persistent), "away")
	w.cut(w.connect("brief", Expiry(1)), "brief")
	w.subscriber("small", "t", 0, With(mqtt.MaximumPacketSize, 100))
	c := w.connect("c")
	c.Retain("t", string(make([]byte, 100)), 1)
	for range 5 {
		c.Publish("nobody", "", 1)
	}
	w.awaitLoops()
	w.advance(10 * time.Second)
	for name, want := range map[string]string{
		"clients/total": "3", "clients/connected": "2", "clients/disconnected": "1", "clients/maximum": "2", "clients/expired": "1",
		"messages/received": "12", "messages/sent": "12", "messages/stored": "2", "subscriptions/count": "2", "retained messages/count": "1",
		"publish/messages/received": "6", "publish/messages/sent": "0", "publish/messages/dropped": "1",
		"load/publish/received/1min": "5.53", "load/publish/received/15min": "0.40", // 36 a minute, for 10 s
	} {
		c.Subscribe("$SYS/broker/"+name, 0)
		if got := c.Next().Publish.Payload; string(got) != want {
			t.Errorf("%s is %s, want %s", name, got, want)
		}
	}
}

func TestSysTopicsPassTheReceiveHooks(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		w.restartAdjusted(withSys)
		w.install(hook.Hooks{AuthorizeReceive: allowOnly("$SYS/broker/uptime")})
		c := w.subscriber("c", "$SYS/#", 0)
		c.Receive(`$SYS/broker/uptime "0 seconds" retain`)
		c.ExpectNothing()
	})
}

// allowOnly returns an authorization hook that allows one topic and denies all others.
func allowOnly(topic string) func(context.Context, *hook.Client, *hook.Access) (hook.Verdict, error) {
	return func(_ context.Context, _ *hook.Client, a *hook.Access) (hook.Verdict, error) {
		if a.Topic != topic {
			return hook.Deny(""), nil
		}
		return hook.Allow(), nil
	}
}
