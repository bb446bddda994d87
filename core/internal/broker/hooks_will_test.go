package broker

import (
	"context"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/sdk/go/hook"
)

var denyPublishingSecrets = hook.Hooks{AuthorizePublish: denySecrets}

func TestWillsAreAuthorizedAtTheConnectAndWhenDue(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		watcher := w.subscriber("watcher", "#", 0)
		early := w.connect("early", Will("secret/early", "", 0, nil))
		w.install(allowAnyone, denyPublishingSecrets)
		w.cut(w.connect("denied", Will("secret/denied", "", 0, nil)), "denied")
		w.awaitLog("publish_denied", "client=denied", "will=true")
		w.cut(early, "early")
		w.awaitLog("publish_denied", "client=early", "will=true")
		w.cut(w.connect("spy", spy, Will("secret/spy", "", 0, nil)), "spy")
		watcher.Receive(`secret/spy ""`)
		watcher.ExpectNothing()
	})
}

func TestAStoredWillKeepsItsProfileAndItsOriginalTopic(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		w.install(allowAnyone, denyPublishingSecrets, hook.Hooks{Filters: []string{"move"}, Transform: func(_ context.Context, _ *hook.Client, m *hook.Message) (hook.Verdict, error) {
			m.Topic, m.Payload = "secret/moved", append([]byte("once "), m.Payload...)
			return hook.Pass(), nil
		}})
		w.subscriber("watcher", "#", 1, Persistent).Disconnect()
		w.connect("spy", spy, Will("secret/spy", "", 1, nil))
		w.connect("moved", Persistent, Will("move", "only", 1, Int(mqtt.WillDelay, 5)))
		restarts["crash"](w)
		watcher := w.resume("watcher")
		watcher.Receive(`secret/spy "" qos=1 id=1`)
		w.advance(6 * time.Second)
		watcher.Receive(`secret/moved "once only" qos=1 id=2`)
	})
}

func TestATakeoverWaitsForTheAuthorizationOfTheOldWill(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		watcher := w.subscriber("watcher", "status", 0)
		old := w.connect("device", Will("status", "off", 0, nil))
		g := newGate()
		w.install(hook.Hooks{AuthorizePublish: func(_ context.Context, _ *hook.Client, a *hook.Access) (hook.Verdict, error) {
			if a.Will {
				g.wait()
			}
			return hook.Pass(), nil
		}})
		next := w.sendConnect(NewConnect("device"), &mqtt.Publish{Topic: []byte("status"), Payload: []byte("on")})
		<-g.entered
		old.ExpectEnd("DISCONNECT 0x8E")
		w.expectSilence(next)
		close(g.opened)
		next.Expect("CONNACK 0x00")
		watcher.Receive(`status "off"`, `status "on"`)
		watcher.ExpectNothing()
	})
}

func TestAWillOutlastsAPluginThatIsDown(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		var f flakyPlugin
		w.install(hook.Hooks{AuthorizePublish: f.authorize})
		watcher, c := w.subscriber("watcher", "t", 0), w.connect("c", Persistent, Will("t", "gone", 0, nil))
		f.down.Store(true)
		w.cut(c, "c")
		w.sendConnect(NewConnect("c", Persistent)).Expect("CONNACK 0x88")
		f.down.Store(false)
		w.advance(2 * time.Second)
		watcher.Receive(`t "gone"`)
		w.resume("c")
		watcher.ExpectNothing()
	})
}

func TestAnOldVerdictOnAWillIsNotUsed(t *testing.T) {
	t.Parallel()
	notOnCluster(t, limitsArePerNode)
	runHooked(t, func(w *world) {
		w.install(hook.Hooks{AuthorizePublish: new(flakyPlugin).authorize})
		watcher := w.subscriber("watcher", "#", 0)
		w.cut(w.connect("c", Persistent, Will("secret", "", 0, Int(mqtt.WillDelay, 60))), "c")
		w.connect("filler")
		w.sendConnect(NewConnect("c")).Expect("CONNACK 0x97")
		w.install(denyPublishingSecrets)
		w.advance(time.Minute)
		w.awaitLog("publish_denied", "will=true")
		watcher.ExpectNothing()
	}, func(l *Limits) { l.MaxConnections = 2 })
}
