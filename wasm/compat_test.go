package wasm_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// Pairs as the ABI encodes them, and the fields that every hook can get.
const (
	userPairs    = "\x01\x00\x00\x00u\x01\x00\x00\x001\x01\x00\x00\x00u\x01\x00\x00\x002"
	newPairs     = "\x01\x00\x00\x00a\x01\x00\x00\x001\x01\x00\x00\x00a\x00\x00\x00\x00"
	clientFields = "f03=peer f04=door f05=cn f06=\x01\x00\x00\x00k\x02\x00\x00\x00vv"
)

func TestCompatDeclarations(t *testing.T) {
	describe := func(f *fixture) string {
		m := f.plugin.Manifest()
		return fmt.Sprintf("%d %d %q %q", m.Hooks&1023, m.Stable, m.Filters, m.Methods)
	}
	f := loadFixture(t, nil, 0)
	same(t, "all that is exported", describe(f), `1023 10 ["compat/#" "#/raw"] ["COMPAT"]`)
	same(t, "publish in weir_init", f.saw("r"), "r00=-4")
	same(t, "declare_hooks", describe(loadFixture(t, map[string]string{"narrow": ""}, 0)), "66 0 [] []")
	if _, err := tryFixture(t, map[string]string{"refuse": "not today"}, 0); err == nil || !strings.Contains(err.Error(), "not today") {
		t.Errorf("a weir_init that refuses gives %v", err)
	}
}

func TestCompatFramesAndFields(t *testing.T) {
	const who, when = " h12=pass h20=zoë ", " n26=2199023255552"
	f := loadFixture(t, nil, 0)
	for kind, want := range map[hook.Kind][3]string{
		hook.Authenticate: {
			"1", "h00=1 h02=408 h04=0 h05=5 h08=0" + who + "h28= h36=secret",
			" f11=COMPAT f12=data f13=state f19=" + userPairs + " n08=77 n09=65535 n10=4294967295",
		},
		hook.AuthorizePublish:   {"2", "h00=2 h02=129 h04=2 h05=5 h08=70000" + who + "h28=a/b h36="},
		hook.AuthorizeSubscribe: {"3", "h00=4 h02=128 h04=2 h05=5 h08=0" + who + "h28=a/# h36=", " f14=group"},
		hook.AuthorizeReceive:   {"4", "h00=8 h02=128 h04=0 h05=5 h08=0" + who + "h28=a/b h36="},
		hook.Transform: {
			"5", "h00=16 h02=385 h04=1 h05=5 h08=2" + who + "h28=a/raw h36=\x00\xff",
			" f19=" + userPairs + " f20=type f21=reply f22=corr n23=30 n24=1",
		},
		hook.EventConnected:    {"6", "h00=32 h02=192 h04=0 h05=5 h08=0" + who + "h28= h36=", when},
		hook.EventDisconnected: {"6", "h00=64 h02=128 h04=0 h05=5 h08=0" + who + "h28= h36=", " f25=it left" + when},
		hook.EventSubscribed:   {"6", "h00=128 h02=128 h04=1 h05=5 h08=0" + who + "h28=a/# h36=", when},
		hook.EventUnsubscribed: {"6", "h00=256 h02=128 h04=0 h05=5 h08=0" + who + "h28=a/# h36=", when},
		hook.EventDropped:      {"6", "h00=512 h02=128 h04=2 h05=5 h08=0" + who + "h28=a/b h36=", " f14=shared f25=full" + when},
	} {
		same(t, kind.String(), f.run(question(kind, "pass")).Err, nil)
		same(t, kind.String(), [3]string{f.value("c00"), f.saw("h"), strings.TrimPrefix(f.saw("fn"), clientFields)}, want)
		same(t, kind.String(), f.value("f03"), "peer")
	}
}

func TestCompatEachFlagAloneAndAbsentFields(t *testing.T) {
	const login = "n08=0 n09=0 n10=0"
	f := loadFixture(t, nil, 0)
	for _, tc := range []struct {
		flags, fields string
		call          hook.Call
	}{
		{"0", login, hook.Call{Kind: hook.Authenticate, Login: &hook.Login{}}},
		{"0", "n24=0", hook.Call{Kind: hook.Transform}},
		{"1", "", hook.Call{Kind: hook.AuthorizePublish, Access: hook.Access{Retain: true}}},
		{"2", "", hook.Call{Kind: hook.AuthorizePublish, Access: hook.Access{Will: true}}},
		{"4", "", hook.Call{Kind: hook.AuthorizeReceive, Access: hook.Access{Granted: true}}},
		{"8", login, hook.Call{Kind: hook.Authenticate, Login: &hook.Login{Password: []byte{}}}},
		{"16", login, hook.Call{Kind: hook.Authenticate, Login: &hook.Login{CleanStart: true}}},
		{"32", login, hook.Call{Kind: hook.Authenticate, Login: &hook.Login{Reauthentication: true}}},
		{"64", "n26=1", hook.Call{Kind: hook.EventConnected, Event: &hook.Event{Resumed: true, Time: time.UnixMilli(1)}}},
		{"256", "n23=0 n24=0", hook.Call{Kind: hook.Transform, Message: hook.Message{Properties: hook.Properties{Expires: true}}}},
	} {
		tc.call.Client = &hook.Client{ID: "pass", Version: 3}
		same(t, "the error", f.run(&plugins.Call{Call: tc.call}).Err, nil)
		same(t, "flags, level, user and fields", [4]string{f.value("h02"), f.value("h05"), f.value("h20"), f.saw("fn")}, [4]string{tc.flags, "3", "", tc.fields})
	}
}

func TestCompatBufferMoves(t *testing.T) {
	f := loadFixture(t, nil, 0)
	for _, size := range []int{10, 5000, 3 << 20, 10} {
		c := question(hook.Transform, "pass")
		c.Message.Payload = []byte(strings.Repeat("x", size-1) + "!")
		if f.run(c); c.Err != nil || f.value("h36") != string(c.Message.Payload) {
			t.Errorf("a payload of %d bytes came as %d: %v", size, len(f.value("h36")), c.Err)
		}
	}
}

func TestCompatResults(t *testing.T) {
	f, calls := loadFixture(t, nil, 0), 0
	ask := func(kind hook.Kind, id string) *plugins.Call {
		c := f.run(question(kind, id))
		calls++
		same(t, "the instance's calls after "+id, f.value("c01"), strconv.Itoa(calls))
		return c
	}
	for _, kind := range []hook.Kind{hook.Authenticate, hook.AuthorizePublish, hook.AuthorizeSubscribe, hook.AuthorizeReceive, hook.Transform, hook.EventConnected} {
		for id, want := range map[string]hook.Verdict{
			"pass": hook.Pass(), "allow": hook.Allow(), "deny": hook.Deny("a reason").WithNote("a note"), "quota": hook.Deny("").WithCode(0x97),
		} {
			if c := ask(kind, id); c.Err != nil || c.Verdict != want && kind != hook.EventConnected {
				t.Errorf("%v, %s: got %+v and %v", kind, id, c.Verdict, c.Err)
			}
		}
		if err := ask(kind, "fail").Err; err == nil || !strings.Contains(err.Error(), "a reason") {
			t.Errorf("%v: a failure gives %v", kind, err)
		}
		same(t, "another result fails "+kind.String(), ask(kind, "junk").Err != nil, kind != hook.EventConnected)
	}
	same(t, "drop", f.submit(question(hook.Transform, "vanish")).Verdict, hook.Drop())
	same(t, "drop fails outside a transform", f.submit(question(hook.AuthorizePublish, "vanish")).Err != nil, true)
	plain := question(hook.Authenticate, "challenge")
	plain.Login.Method = ""
	same(t, "a challenge fails without a method", f.submit(plain).Err != nil, true)
}

func TestCompatSet(t *testing.T) {
	f := loadFixture(t, nil, 0)
	c := f.submit(question(hook.Authenticate, "challenge"))
	same(t, "the login", fmt.Sprintf("%v %v|%s|%v|%d|%s|%s", c.Err, c.Verdict.Decision, c.Client.Username, c.Client.Attributes, c.Login.Expires.UnixMilli(), c.Login.Reply, c.Login.State),
		"<nil> challenge|new user|[{a 1} {a }]|4102444800000|new reply|new state")
	same(t, "a get after a set", [4]string{f.value("f06"), f.value("n08"), f.value("f12"), f.value("f13")}, [4]string{newPairs, "4102444800000", "data", "new state"})

	for asked, granted := range []uint8{0, 1, 1} {
		c = question(hook.AuthorizeSubscribe, "lower")
		c.Access.QoS = uint8(asked)
		same(t, "the subscription's QoS", f.submit(c).Access.QoS, granted)
	}

	c = f.submit(question(hook.Transform, "transform"))
	want := hook.Message{Topic: "new/topic", Payload: []byte("new payload"), QoS: 2, Properties: hook.Properties{
		ContentType: "new type", ResponseTopic: "new/response", CorrelationData: []byte("new data"),
		User: hook.Pairs{{Name: "a", Value: "1"}, {Name: "a"}}, Expiry: 1<<32 - 1, Expires: true,
	}}
	if c.Err != nil || !c.Message.Equal(&want) {
		t.Errorf("the message is %+v, with the error %v", c.Message, c.Err)
	}
	same(t, "a get after a set", f.saw("fn"), clientFields+" f19="+newPairs+" f20=new type f21=new/response f22=new data n23=4294967295 n24=0")
	same(t, "the message still expires", f.submit(question(hook.Transform, "keep")).Message.Properties.Expires, false)
}

func TestCompatTraps(t *testing.T) {
	f := loadFixture(t, nil, 0)
	for _, id := range []string{"Address", "Field", "Number", "Pairs", "Declaration", "Exit", "Sleep", "Loop"} {
		if c := f.submit(question(hook.Transform, id)); c.Err == nil || c.Verdict.Decision != hook.Denied || f.saw("h") != "" {
			t.Errorf("%s did not trap: %v, %v", id, c.Verdict.Decision, c.Err)
		}
		same(t, "the call after "+id, f.submit(question(hook.Transform, "pass")).Err, nil)
		same(t, "the new instance's calls", f.value("c01"), "1")
	}
}

// checkResults runs a hook twice. Its results begin with want, and end with the time and a random number.
func checkResults(t *testing.T, f *fixture, id, want, clock, random string) {
	t.Helper()
	before := time.Now().UnixMilli()
	same(t, "the error", f.run(question(hook.AuthorizePublish, id)).Err, nil)
	got, rest, _ := strings.Cut(f.saw("r"), " "+clock)
	same(t, "the results", got, want)
	if now, _ := strconv.ParseInt(f.value(clock), 10, 64); now < before || now > time.Now().UnixMilli() {
		t.Errorf("the time is %s, and was %d before", rest, before)
	}
	first := f.value(random)
	if f.run(question(hook.AuthorizePublish, id)); f.value(random) == first {
		t.Errorf("the random number is %q twice", first)
	}
}

func checkLog(t *testing.T, f *fixture, levelsAndTexts ...[2]string) {
	t.Helper()
	f.chain.Close()
	for _, want := range levelsAndTexts {
		found := false
		for line := range strings.Lines(f.log.String()) {
			found = found || strings.Contains(line, "level="+want[0]) && strings.Contains(line, want[1])
		}
		if !found {
			t.Errorf("no line has %q in:\n%s", want, &f.log)
		}
	}
}

func TestCompatImports(t *testing.T) {
	f := loadFixture(t, map[string]string{"greeting": "12345"}, 32<<10)
	checkResults(t, f, "host", "r00=5 r01=0 r02=5 r03=-1 r04=0 r05=0 r06=42 r07=2 r08=12852 r09=-1 r10=-2 r11=0 r12=0 r13=-3 r14=-3 r15=-1 r16=-1", "r17", "r18")
	same(t, "the counter", f.host.Counters()["key"], 6)
	for deadline := time.Now().Add(time.Minute); f.value("brief") != ""; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("a value with a ttl of 1 ms stays")
		}
	}
	checkLog(t, f, [2]string{"DEBUG", "=12"}, [2]string{"INFO", "=123"}, [2]string{"WARN", "=1234"}, [2]string{"ERROR", "=12345"})
}

func TestCompatPublish(t *testing.T) {
	f := loadFixture(t, nil, 0)
	for kind := hook.Authenticate; kind <= hook.EventDropped; kind <<= 1 {
		f.run(question(kind, "send"))
		if kind == hook.AuthorizeReceive || kind == hook.EventDropped {
			same(t, kind.String(), f.saw("r"), "r00=-4")
		} else if f.saw("r") != "r00=0" {
			t.Errorf("%v: got %s", kind, f.saw("r"))
		} else if m := <-f.published; !m.Equal(&hook.Message{Topic: "new/topic", Payload: []byte("new payload"), QoS: 1, Retain: true}) {
			t.Errorf("%v published %+v", kind, m)
		}
	}
}

func TestCompatWASI(t *testing.T) {
	f := loadFixture(t, nil, 0)
	checkResults(t, f, "wasi", "r00=0 r01=0 r02=0 r03=0 r04=8 r05=0 r06=0 r07=7", "r08", "r09")
	checkLog(t, f, [2]string{"INFO", `"a line"`}, [2]string{"WARN", `"a line"`})
}
