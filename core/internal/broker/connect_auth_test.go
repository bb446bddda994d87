package broker

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

func TestAuthenticatorsDecideInOrder(t *testing.T) {
	t.Parallel()
	first := hook.Hooks{Authenticate: func(_ context.Context, c *hook.Client, l *hook.Login) (hook.Verdict, error) {
		c.Attributes.Add("seen", "yes")
		switch c.Username {
		case "banned":
			return hook.Deny("go away").WithCode(hook.CodeBanned).WithNote("on the list"), nil
		case "odd code":
			return hook.Deny("").WithCode(0x01), nil
		case "panic":
			panic("oops")
		case "down":
			return hook.Allow(), plugins.ErrUnavailable
		case "challenge":
			l.Method = "made up"
			return hook.Challenge(), nil
		case "bad name":
			c.Username = "\xff"
		}
		return hook.Pass(), nil
	}}
	second := hook.Hooks{Authenticate: onLogin(func(c *hook.Client, l *hook.Login) hook.Verdict {
		if seen, _ := c.Attributes.Get("seen"); seen == "yes" && string(l.Password) == "right" {
			return hook.Allow()
		}
		return hook.Pass()
	})}
	runHooked(t, func(w *world) {
		w.install(first, second)
		for _, tt := range []struct{ user, password, v5, v3 string }{
			{"a", "right", "0x00", "0x00"},
			{"a", "wrong", "0x86", "0x86"},
			{"", "", "0x87", "0x87"},
			{"banned", "right", "0x8A", "0x87"},
			{"odd code", "right", "0x87", "0x87"},
			{"panic", "right", "0x87", "0x87"},
			{"down", "right", "0x88", "0x88"},
			{"challenge", "right", "0x87", "0x87"},
			{"bad name", "right", "0x87", "0x87"},
		} {
			w.sendConnect(NewConnect("", User(tt.user, tt.password))).Expect("CONNACK " + tt.v5)
			w.sendConnect(NewConnect("", User(tt.user, tt.password), Version(mqtt.V311))).Expect("CONNACK " + tt.v3)
		}
		connack := w.sendConnect(NewConnect("x", User("banned", ""))).Expect("CONNACK 0x8A")
		if why, _ := connack.Properties.Get(mqtt.ReasonString); string(why.Value) != "go away" {
			w.Errorf("the reason is %q", why.Value)
		}
		w.awaitLog("authentication_failed", "client=x", "user=banned", "plugin=p1", "on the list")
		w.awaitLog("plugin_failed", "plugin=p1", "hook=authenticate", "oops")

		w.restartWithPolicy(Policy{AllowAnonymous: true})
		w.connect("anonymous")
		w.sendConnect(NewConnect("", User("a", "wrong"))).Expect("CONNACK 0x86")
	})
}

func TestAnAuthenticatorSeesTheConnect(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		w.install(hook.Hooks{Authenticate: onLogin(func(c *hook.Client, l *hook.Login) hook.Verdict {
			return hook.Deny(fmt.Sprintln(c.ID, c.Username, c.Address != "", c.Listener, c.Version, string(l.Password), l.CleanStart, l.KeepAlive, l.SessionExpiry, l.UserProperties))
		})})
		connect := NewConnect("id", User("u", "pw"), KeepAlive(7), Expiry(9))
		connect.Properties = connect.Properties.AddUser("k", "v")
		why, _ := w.sendConnect(connect).Expect("CONNACK 0x87").Properties.Get(mqtt.ReasonString)
		if want := "id u true test 5 pw false 7 9 [{k v}]\n"; string(why.Value) != want {
			w.Errorf("got %q, want %q", why.Value, want)
		}
	})
}

func TestPacketsBehindASlowAuthentication(t *testing.T) {
	t.Parallel()
	run(t, func(w *world) {
		g := newGate()
		w.install(hook.Hooks{Authenticate: onLogin(func(c *hook.Client, _ *hook.Login) hook.Verdict {
			if c.ID != "watcher" {
				g.wait()
			}
			if c.ID == "bad" {
				return hook.Deny("")
			}
			return hook.Allow()
		})})
		behind := func(id string) *Client {
			return w.sendConnect(NewConnect(id, Will("t", "will", 0, nil)),
				&mqtt.Subscribe{ID: 1, Subscriptions: filters(0, "t")}, &mqtt.Publish{Topic: []byte("t"), Payload: []byte(id)})
		}
		good, bad := behind("good"), behind("bad")
		<-g.entered
		watcher := w.subscriber("watcher", "t", 0)
		w.advance(time.Minute) // the broker causes this wait, so the connect timeout does not apply
		w.expectSilence(good)
		close(g.opened)
		good.Expect("CONNACK 0x00", "SUBACK 0x00", `PUBLISH t "good"`)
		bad.Expect("CONNACK 0x87")
		bad.ExpectEnd()
		watcher.Receive(`t "good"`)
		watcher.ExpectNothing()
	})
}

// doublingAuth is an enhanced authentication method. Its challenge is the client's first data twice over, and the
// client must send that back. The first data becomes the client's role.
func doublingAuth(w *world) hook.Hooks {
	return hook.Hooks{Methods: []string{"DOUBLE"}, Authenticate: onLogin(func(c *hook.Client, l *hook.Login) hook.Verdict {
		switch {
		case l.Method == "":
			return hook.Pass()
		case len(l.State) == 0 || string(l.Data) == "again":
			l.State, l.Reply = append([]byte(nil), l.Data...), []byte(string(l.Data)+string(l.Data))
			return hook.Challenge()
		case string(l.Data) != string(l.State)+string(l.State):
			return hook.Deny("wrong")
		case string(l.State) == "other":
			c.Username = "other"
		}
		c.Attributes.Add("role", string(l.State))
		l.Reply, l.Expires = []byte("welcome"), w.clock.Now().Add(time.Minute)
		return hook.Allow()
	})}
}

// connectWithChallenge connects a client that answers the challenge of doublingAuth correctly.
func (w *world) connectWithChallenge(id string) *Client {
	w.Helper()
	c := w.sendConnect(NewConnect(id, Method("DOUBLE", "x")))
	c.Expect(`AUTH 0x18 "xx"`)
	c.Send(Auth(mqtt.ContinueAuthentication, "DOUBLE", "xx"))
	props := c.Expect("CONNACK 0x00").Properties
	method, _ := props.Get(mqtt.AuthMethod)
	if data, _ := props.Get(mqtt.AuthData); string(method.Value) != "DOUBLE" || string(data.Value) != "welcome" {
		w.Fatalf("the CONNACK has %q and %q", method.Value, data.Value)
	}
	return c
}

func TestEnhancedAuthentication(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		w.install(allowAnyone, doublingAuth(w))
		w.connectWithChallenge("a").ExpectNothing()
		w.sendConnect(NewConnect("b", Method("OTHER", ""))).Expect("CONNACK 0x8C")
		challenged := func() *Client {
			c := w.sendConnect(NewConnect("b", Method("DOUBLE", "x")))
			c.Expect(`AUTH 0x18 "xx"`)
			return c
		}
		for want, packet := range map[string][]Appender{
			"CONNACK 0x87": {Auth(mqtt.ContinueAuthentication, "DOUBLE", "no")},
			"CONNACK 0x82": {Ping, Auth(mqtt.ContinueAuthentication, "OTHER", "xx"), Auth(mqtt.ReAuthenticate, "DOUBLE", "xx"), &mqtt.Publish{Topic: []byte("t")}},
		} {
			for _, p := range packet {
				c := challenged()
				c.Send(p)
				c.ExpectEnd(want)
			}
		}
		endless := challenged()
		for range maxRounds - 1 {
			endless.Send(Auth(mqtt.ContinueAuthentication, "DOUBLE", "again"))
			endless.Expect(`AUTH 0x18 "againagain"`)
		}
		endless.Send(Auth(mqtt.ContinueAuthentication, "DOUBLE", "again"))
		endless.ExpectEnd("CONNACK 0x87")

		unresponsive := challenged()
		w.advance(11 * time.Second)
		unresponsive.ExpectEnd()
		w.awaitLog("connect_timeout", "challenge")
	})
}

func TestReauthenticationAndExpiry(t *testing.T) {
	t.Parallel()
	runHooked(t, func(w *world) {
		w.install(doublingAuth(w), hook.Hooks{AuthorizePublish: denySecrets})
		c, expiring := w.connectWithChallenge("a"), w.connectWithChallenge("b")
		w.advance(40 * time.Second)
		c.Send(Auth(mqtt.ReAuthenticate, "DOUBLE", "spy"), c.Message("secret", "", 1))
		c.Expect(`AUTH 0x18 "spyspy"`, "PUBACK 1 0x87")
		c.Send(Auth(mqtt.ContinueAuthentication, "DOUBLE", "spyspy"), c.Message("secret", "", 1))
		c.Expect(`AUTH 0x00 "welcome"`, "PUBACK 2")
		w.advance(19 * time.Second)
		expiring.ExpectNothing()
		w.advance(2 * time.Second)
		expiring.ExpectEnd("DISCONNECT 0xA0")
		c.ExpectNothing()
		w.advance(40 * time.Second)
		c.ExpectEnd("DISCONNECT 0xA0")

		for _, answers := range [][2]string{{"x", "no"}, {"other", "otherother"}} {
			c = w.connectWithChallenge("a")
			c.Send(Auth(mqtt.ReAuthenticate, "DOUBLE", answers[0]))
			c.Next()
			c.Send(Auth(mqtt.ContinueAuthentication, "DOUBLE", answers[1]))
			c.ExpectEnd("DISCONNECT 0x87")
		}
	})
}

func TestAPersistentSessionBelongsToItsUser(t *testing.T) {
	t.Parallel()
	runRestarts(t, func(w *world, restart func()) {
		w.install(allowAnyone)
		alice, bob := User("alice", ""), User("bob", "")
		owner := w.subscriber("id", "t", 1, alice, Persistent)
		w.sendConnect(NewConnect("id", bob)).Expect("CONNACK 0x87")
		owner.Disconnect()
		w.connect("p").Publish("t", "for alice", 1)
		restart()
		for _, options := range [][]Option{{bob, Persistent}, {bob}, {Persistent}} {
			w.sendConnect(NewConnect("id", options...)).Expect("CONNACK 0x87")
		}
		w.awaitLog("foreign_session", "client=id")
		w.resume("id", alice).Receive(`t "for alice" qos=1 id=1`)
	})
}

func TestAForeignSessionIsNeverInherited(t *testing.T) {
	t.Parallel()
	for owner, policy := range map[string]Policy{"alice": {ReplaceForeignSessions: true}, "": {}} {
		run(t, func(w *world) {
			w.restartWithPolicy(policy)
			w.install(allowAnyone)
			w.subscriber("id", "t", 1, User(owner, ""), Persistent).Disconnect()
			publisher := w.connect("p")
			publisher.Publish("t", "queued", 1)
			bob := w.connect("id", User("bob", ""), Persistent)
			publisher.Publish("t", "live", 1)
			bob.ExpectNothing()
		})
	}
}
