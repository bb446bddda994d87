package wasm

import (
	"context"
	"encoding/binary"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/internal/plugintest"
	"github.com/weirmq/weir/sdk/go/hook"
	. "github.com/weirmq/weir/wasm/internal/wasmtest"
)

// These tests use the numbers in docs/plugin-abi.md instead of the host's constants.

const onePair = "\x01\x00\x00\x00k\x02\x00\x00\x00vv"

func TestFrame(t *testing.T) {
	for kind, want := range map[hook.Kind]string{
		hook.Authenticate:       `1 440 0 5 0 ["id" "user" "" "secret"]`,
		hook.AuthorizePublish:   `2 135 2 5 99 ["id" "user" "access" ""]`,
		hook.AuthorizeSubscribe: `4 132 2 5 0 ["id" "user" "access" ""]`,
		hook.AuthorizeReceive:   `8 132 0 5 0 ["id" "user" "access" ""]`,
		hook.Transform:          `16 385 1 5 7 ["id" "user" "message" "payload"]`,
		hook.EventDropped:       `512 192 1 5 0 ["id" "user" "event" ""]`,
	} {
		r := load(t, newScript().on(kind, I32(0)).Bytes(), Options{})
		wantDecision(t, r.do(plugintest.Call(kind)), hook.Passed)
		h, u16, u32 := r.peek(bufferAt, 44), binary.LittleEndian.Uint16, binary.LittleEndian.Uint32
		var spans []string
		for at := 12; at < 44; at += 8 {
			spans = append(spans, string(r.peek(int(u32(h[at:])), int(u32(h[at+4:])))))
		}
		if got := fmt.Sprintf("%d %d %d %d %d %q", u16(h), u16(h[2:]), h[4], h[5], u32(h[8:]), spans); got != want {
			t.Errorf("%v: got %s, want %s", kind, got, want)
		}
	}
}

func TestResult(t *testing.T) {
	for result, want := range map[int32]string{
		0: "{pass 0 why note} <nil>", 1: "{allow 0 why note} <nil>", 4: "{drop 0 why note} <nil>", 0x9702: "{deny 151 why note} <nil>",
		-1: "{pass 0  } why", 5: "0x5, which is no decision", 0x9701: "no decision", 0x10002: "no decision", -2: "no decision",
	} {
		s := newScript()
		s.on(hook.Transform, s.set(1, "why"), s.set(2, "note"), I32(result)).on(hook.EventConnected, I32(result))
		r := load(t, s.Bytes(), Options{})
		c := newCall(hook.Transform, "a")
		r.Try(newCall(hook.Transform, "a"))
		if !r.Try(c) {
			t.Errorf("%d: the instance was not kept", result)
		}
		if got := fmt.Sprint(c.Verdict, " ", c.Err); !strings.HasSuffix(got, want) {
			t.Errorf("%d: got %s, want %s", result, got, want)
		}
		if e := r.do(newCall(hook.EventConnected, "")); (e.Err != nil) != (result == -1) {
			t.Errorf("%d: an event ends in %v", result, e.Err)
		}
	}
}

func TestGet(t *testing.T) {
	for kind, own := range map[hook.Kind]map[int32]any{
		hook.Authenticate:       {8: 77, 9: 60, 10: 1 << 31, 11: "method", 12: "data", 13: "state", 19: onePair},
		hook.AuthorizePublish:   {},
		hook.AuthorizeSubscribe: {14: "group"},
		hook.Transform:          {19: onePair, 20: "type", 21: "reply", 22: "corr", 23: 30, 24: 1},
		hook.EventConnected:     {26: 88},
		hook.EventDropped:       {14: "shared", 25: "cause", 26: 88},
	} {
		own[3], own[4], own[5], own[6] = "address", "listener", "cn", onePair
		const fields = 30
		s := newScript()
		var body Code
		for field := range int32(fields) {
			body = Join(body, s.record(s.call("get", I32(field, outAt+16*field, 16)), Extend), s.record(s.call("get_int", I32(field))))
		}
		r := load(t, s.on(kind, body, I32(0)).Bytes(), Options{})
		wantDecision(t, r.do(plugintest.Call(kind)), hook.Passed)
		got, results := map[int32]any{}, r.results(2*fields)
		for field := range int32(fields) {
			if n := results[2*field]; n != -1 {
				got[field] = string(r.peek(outAt+16*int(field), int(n)))
			}
			if n := results[2*field+1]; n != -1 {
				got[field] = int(n)
			}
		}
		if !reflect.DeepEqual(got, own) {
			t.Errorf("%v: got %v, want %v", kind, got, own)
		}
	}
}

func TestSet(t *testing.T) {
	s := newScript()
	number := func(field int32, n int64) Code { return s.call("set_int", I32(field), I64(n)) }
	s.on(hook.Authenticate, s.set(6, onePair+onePair), s.set(7, "new"), number(8, 1234), s.set(12, "reply"), s.set(13, "next"), I32(3))
	s.on(hook.AuthorizeSubscribe, number(15, 1), I32(1))
	s.on(hook.Transform, number(15, 2), number(16, 0), s.set(17, "first"), s.set(17, "topic"), s.set(18, "PAY"), s.set(19, ""),
		s.set(20, "json"), s.set(21, ""), s.set(22, "C"), number(23, -1), number(24, 0), s.record(s.call("get", I32(20), out), Extend), I32(0))
	r := load(t, s.Bytes(), Options{})
	login, subscribe, transform := r.do(plugintest.Call(hook.Authenticate)), r.do(plugintest.Call(hook.AuthorizeSubscribe)), plugintest.Call(hook.Transform)
	before := transform.Message
	r.do(transform)
	if string(r.peek(outAt, 4)) != "json" {
		t.Error("a get does not see a set")
	}
	r.chain.Close() // unmaps the guest, so that any pointer into it would crash

	wantDecision(t, login, hook.Challenged)
	c, l := login.Client, login.Login
	if got := fmt.Sprintf("%s %v %d %s %s %s", c.Username, c.Attributes, l.Expires.UnixMilli(), l.Data, l.Reply, l.State); got != "new [{k vv} {k vv}] 1234 data reply next" {
		t.Errorf("the login is %s", got)
	}
	if subscribe.Access.QoS != 1 {
		t.Errorf("the QoS is %d", subscribe.Access.QoS)
	}
	want := hook.Message{Topic: "topic", Payload: []byte("PAY"), QoS: 2, Properties: hook.Properties{ContentType: "json", CorrelationData: []byte("C")}}
	if !reflect.DeepEqual(transform.Message, want) {
		t.Errorf("the message is %+v", transform.Message)
	}
	if !reflect.DeepEqual(before, plugintest.Call(hook.Transform).Message) {
		t.Errorf("the original message was written to: %+v", before)
	}
}

func TestLoginOutlivesItsCall(t *testing.T) {
	s := newScript()
	// The guest sets the user name to the client id.
	s.on(hook.Authenticate, s.call("set", I32(7), Get(0), Code{0x28, 2, 12}, Get(0), Code{0x28, 2, 16}), I32(1))
	r, c := load(t, s.Bytes(), Options{}), newCall(hook.Authenticate, "")
	clients := []*hook.Client{{ID: "one"}, {ID: "two"}}
	for _, c.Client = range clients {
		r.chain.Try(c)
	}
	if clients[0].Username != "one" || clients[1].Username != "two" {
		t.Errorf("the names are %q and %q", clients[0].Username, clients[1].Username)
	}
}

type mailbox chan hook.Message

func (mailbox) Vet(*hook.Message) error { return nil }

func (m mailbox) Publish(_ context.Context, message *hook.Message) error {
	m <- *message
	return nil
}

func TestImports(t *testing.T) {
	s := newScript()
	var body Code
	var want []int64
	expect := func(result int64, name string, args ...Code) {
		body, want = Join(body, s.record(s.call(name, args...), Extend)), append(want, result)
	}
	key, sum := s.text("key"), I32(outAt+32)
	expect(5, "setting", s.text("prefix"), I32(outAt, 5))
	expect(5, "setting", s.text("prefix"), I32(outAt+5, 4))
	expect(0, "setting", s.text("empty"), out)
	expect(-1, "setting", s.text("other"), out)
	expect(-1, "state_get", key, out)
	expect(0, "state_set", key, s.text("40"), I64(1<<62))
	expect(0, "state_increment", key, I64(2), I64(0), sum)
	expect(2, "state_get", key, I32(outAt+8, 2))
	expect(-3, "state_set", key, key, I64(-1<<62))
	body = Join(body, s.call("state_delete", key), s.call("log", I32(9), s.text("a line")), s.call("random", I32(outAt+64, 16)))
	expect(-1, "state_get", key, out)
	for i, status := range []int64{0, 0, 0, 0, -2} {
		expect(status, "state_set", s.text(fmt.Sprint(i)), I32(0, 250_000), I64(0))
	}
	expect(-3, "state_increment", s.text("0"), I64(1), I64(0), sum)
	expect(0, "count", key, I64(3))
	expect(-3, "count", key, I64(-1))
	expect(-3, "count", s.text("a b"), I64(1))
	expect(-3, "publish", s.text("a/#"), key, I32(0, 0))
	expect(-3, "publish", key, key, I32(256, 0))
	expect(0, "publish", s.text("news"), key, I32(1, 1))
	expect(8, "fd_prestat_get", I32(3, outAt))
	expect(8, "fd_write", I32(3, 0, 0, 0))
	expect(28, "clock_time_get", I32(9), I64(0), sum)
	expect(0, "poll_oneoff", I32(8192, 8192, 1, 8192))
	r := load(t, s.on(hook.AuthorizePublish, body, s.record(s.call("now")), I32(0)).Bytes(), Options{})
	mail := make(mailbox, 1)
	detach, err := r.chain.Attach(mail)
	if err != nil {
		t.Fatal(err)
	}
	defer detach()

	start := time.Now().UnixMilli()
	wantDecision(t, r.do(newCall(hook.AuthorizePublish, "a")), hook.Passed)
	if got := r.results(len(want) + 1); !slices.Equal(got[:len(want)], want) || got[len(want)] < start {
		t.Errorf("got %d, want %d and the time", got, want)
	}
	if got := string(r.peek(outAt, 10)); got != "user/\x00\x00\x0042" || r.peek(outAt+32, 1)[0] != 42 || slices.Max(r.peek(outAt+64, 16)) == 0 {
		t.Errorf("the guest got %q", r.peek(outAt, 80))
	}
	if m := <-mail; m.Topic != "news" || string(m.Payload) != "key" || m.QoS != 1 || !m.Retain {
		t.Errorf("published %+v", m)
	}
	if log := r.logged(); r.host.Counters()["key"] != 3 || !strings.Contains(log, "ERROR") || !strings.Contains(log, "a line") {
		t.Errorf("the counters are %v, and the log is %s", r.host.Counters(), log)
	}
}

func TestPublishCannotLoop(t *testing.T) {
	s := newScript()
	publish := Join(s.record(s.call("publish", s.text("a"), I32(0, 0, 0, 0)), Extend), I32(0))
	s.Func(exportInit, ":i", 0, publish)
	r := load(t, s.on(hook.AuthorizeReceive, publish).on(hook.EventDropped, publish).Bytes(), Options{})
	got := r.results(1)
	for _, kind := range []hook.Kind{hook.EventConnected, hook.AuthorizeReceive, hook.EventSubscribed, hook.EventDropped} {
		r.do(newCall(kind, "a"))
		got = append(got, r.results(1)...)
	}
	if want := []int64{-4, 0, -4, 0, -4}; !slices.Equal(got, want) {
		t.Errorf("got %d, want %d", got, want)
	}
}
