package e2e

import (
	"encoding/hex"
	"fmt"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/core/mqtt"
	. "github.com/weirmq/weir/internal/mqtttest"
)

func TestGoTenants(t *testing.T) {
	t.Parallel()
	EachDriver(t, func(t *testing.T) {
		for _, name := range []string{"tenant-go.wasm", "tenant-process"} {
			t.Run(name, func(t *testing.T) { testTenant(t, GoPlugin(t, goTenant, name)) })
		}
	})
}

const token = "sésame=1"

var alice, bob = User("alice", token), User("bob", token)

// testTenant is the one suite for every build of the tenant example.
func testTenant(t *testing.T, path string) {
	s := Serve(t)
	old := s.Connect("from before", alice, Persistent)
	old.Subscribe("#", 1)
	old.Disconnect()
	p := s.Connect("p")
	p.Publish("bob/queued", "", 1)
	p.Publish("alice/queued", "", 1)
	p.Disconnect()
	s.Stop()
	s.Args = []string{"--plugin", path + ",token=" + token}
	s.Start()

	old = s.SendConnect("from before", alice, Persistent)
	old.Expect("CONNACK 0x00 present")
	old.Receive(`alice/queued "" qos=1 id=*`)
	old.Disconnect()
	s.SendConnect("from before", bob, Persistent).Expect("CONNACK 0x87")
	s.Connect("from before", alice).Disconnect()

	for _, v := range []mqtt.Version{mqtt.V31, mqtt.V311, mqtt.V5} {
		tenantLogins(s, v)
		tenantTopics(s, v)
	}
	tenantTransform(s)
	tenantStream(s)
	if n := s.CountLog("plugin_failed"); n > 0 {
		t.Errorf("the plugin failed %d times", n)
	}
}

func tenantLogins(s *Server, v mqtt.Version) {
	s.SendConnect("c", Version(v)).Expect("CONNACK 0x86")
	for _, password := range []string{"", "wrong", token + "x", token[:len(token)-1]} {
		s.SendConnect("c", Version(v), User("alice", password)).Expect("CONNACK 0x86")
	}
	for _, name := range []string{"", "a/b", "+", "#", "a+", "$SYS", "$share"} {
		s.SendConnect("c", Version(v), User(name, token)).Expect("CONNACK 0x86")
	}
	c := s.Connect("c", Version(v), User("büro 1", token))
	c.Subscribe("büro 1/#", 0)
	c.Disconnect()
}

func tenantTopics(s *Server, v mqtt.Version) {
	refused, nack := " 0x80", ""
	if v == mqtt.V5 {
		refused, nack = " 0x87", " 0x87"
	}
	a, b := s.Connect("a", Version(v), alice), s.Connect("b", Version(v), bob, Will("alice/will", "forged", 0, nil))
	a.Subscribe("alice/#", 0)
	b.Subscribe("$share/g/bob/+", 0)
	for _, filter := range []string{"#", "+/x", "alice/#", "bob", "bobby/x", "$SYS/#", "$share/bob/alice/#"} {
		b.Send(&mqtt.Subscribe{ID: 1, Subscriptions: []mqtt.Subscription{{Filter: filter}}})
		b.Expect("SUBACK" + refused)
	}
	for _, topic := range []string{"alice/x", "alice/raw", "bob", "bobby/x", "/bob/x"} {
		b.Send(b.Message(topic, "", 1))
		b.Expect("PUBACK *" + nack)
	}
	b.Send(b.Message("bob/x", "own", 0))
	b.Receive(`bob/x "own"`)
	b.Cut()
	s.Connect("will", alice, Will("alice/raw", "\x01", 0, nil)).Cut()
	a.Receive(`alice/json "{\"hex\":\"01\"}"`)
	a.ExpectNothing()
	a.Disconnect()
}

func tenantTransform(s *Server) {
	c, p := s.Connect("c", alice), s.Connect("p", alice)
	c.Subscribe("alice/#", 2)
	p.Publish("alice/a/b/raw", "\x0a\x1b", 2, mqtt.Properties{}.AddUser("k", "v"))
	c.Receive(`alice/a/b/json "{\"hex\":\"0a1b\"}" qos=2 id=* user:k=v`)
	p.Retain("alice/raw", "", 0)
	p.Publish("alice/draw", "x", 0)
	p.Publish("alice/raw/x", "x", 0)
	c.Receive(`alice/json "{\"hex\":\"\"}"`, `alice/draw "x"`, `alice/raw/x "x"`)
	c.Subscribe("alice/+", 0)
	c.Receive(`alice/json "{\"hex\":\"\"}" retain`)
	p.Retain("alice/json", "", 0)
	c.Receive(`alice/json ""`)

	large := strings.Repeat("\x00\xffpayload", 300_000)
	p.Publish("alice/large/raw", large, 0)
	if got := c.Next().Publish.Payload; string(got) != `{"hex":"`+hex.EncodeToString([]byte(large))+`"}` {
		s.T.Errorf("a large payload became %.50q, of %d bytes", got, len(got))
	}
	c.Disconnect()
}

// tenantStream sends allowed, denied and transformed messages in turn, while the broker reloads.
func tenantStream(s *Server) {
	c, victim, p := s.Connect("c", alice), s.Connect("victim", bob), s.Connect("p", alice)
	c.Subscribe("alice/#", 0)
	victim.Subscribe("bob/#", 0)
	const each = 500
	for range 3 {
		var batch []Appender
		var want []string
		for i := range each {
			n := fmt.Sprint(i)
			batch = append(batch, p.Message("alice/"+n, n, 0), p.Message("bob/x", n, 0), p.Message("alice/raw", n, 0))
			want = append(want, fmt.Sprintf("alice/%s %q", n, n), fmt.Sprintf("alice/json %q", fmt.Sprintf(`{"hex":"%x"}`, n)))
		}
		reloads := s.BeginReload()
		for reloading := true; reloading; {
			reloading = s.Reloads() == reloads
			p.Send(batch...)
			c.Receive(want...)
		}
	}
	victim.ExpectNothing()
	if n := s.CountLog(`"msg":"reloaded"`, `"problems":0`); n != 3 {
		s.T.Errorf("%d of 3 reloads succeeded", n)
	}
}
