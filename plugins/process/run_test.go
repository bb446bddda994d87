package process_test

import (
	"bytes"
	"context"
	"fmt"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/weirmq/weir/internal/testsize"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/plugins/process"
	"github.com/weirmq/weir/sdk/go/hook"
)

func TestConcurrentRunsKeepTheirOrder(t *testing.T) {
	r := startScripted(t, process.Options{Timeout: testTimeout, Concurrency: 8, MaxBytes: 150 << 10})
	var runs sync.WaitGroup
	for client := range 32 {
		runs.Go(func() {
			var calls []*plugins.Call
			for i := range 40 { // the large calls split the Run into several batches
				calls = append(calls, command(fmt.Sprint("next/", client), make([]byte, i%10*8<<10)))
			}
			r.submit(calls...)
			for i, c := range calls {
				if got := string(c.Message.Payload); got != strconv.Itoa(i+1) {
					t.Errorf("call %d ran as number %.10q (%v)", i+1, got, c.Err)
				}
			}
		})
	}
	runs.Wait()
	if r.plugin.Try(command("pid", nil)) {
		t.Error("Try answered")
	}
}

func TestEachCallSeesItsOwnClient(t *testing.T) {
	r := startScripted(t, process.Options{Timeout: testTimeout})
	a, b := &hook.Client{ID: "a"}, &hook.Client{}
	var calls []*plugins.Call
	for _, client := range []*hook.Client{a, a, b, b, a} {
		calls = append(calls, command("move", make([]byte, 15<<10)))
		calls[len(calls)-1].Client = client
	}
	r.submit(calls...)
	for i, c := range calls {
		if c.Message.Topic != c.Client.ID+"/moved" {
			t.Errorf("call %d: %q, %v", i, c.Message.Topic, c.Err)
		}
	}
}

func TestSlowLoginsDelayNobodyElse(t *testing.T) {
	t.Run("in number", func(t *testing.T) { checkSlowLogins(t, process.Options{Concurrency: 4}, nil) })
	t.Run("in bytes", func(t *testing.T) { checkSlowLogins(t, process.Options{MaxBytes: 1 << 20}, make([]byte, 80<<10)) })
}

// checkSlowLogins needs options that allow three logins at once.
func checkSlowLogins(t *testing.T, options process.Options, password []byte) {
	options.Timeout = testTimeout
	r := startScripted(t, options)
	var logins sync.WaitGroup
	for range 10 {
		logins.Go(func() {
			c := &plugins.Call{Call: hook.Call{Kind: hook.Authenticate, Client: &hook.Client{}, Login: &hook.Login{Password: password}}}
			r.submit(c)
			r.wantAnswered(c)
		})
	}
	r.awaitCount("waiting", 3)
	other := command("pid", make([]byte, 8*len(password)))
	r.submit(other)
	r.wantAnswered(other)
	if n := r.host.Counters()["waiting"]; n != 3 {
		t.Errorf("%d logins ran at once", n)
	}
	_ = r.host.Set("go", nil, 0)
	logins.Wait()
}

func TestOneUsersSlowCallsLeaveASlotAndAreCancelled(t *testing.T) {
	r := startScripted(t, process.Options{Timeout: testTimeout, Concurrency: 4})
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var slow sync.WaitGroup
	for range 10 {
		c := command("wait", nil)
		c.Client.Username = "slow"
		slow.Add(1)
		r.chain.SubmitContext(ctx, []*plugins.Call{c}, func() {
			defer slow.Done()
			r.wantUnavailable(c, "cancelled")
		})
	}
	r.awaitCount("waiting", 3)
	r.wantAnswered(r.do("pid"))
	cancel()
	slow.Wait()
	_ = r.host.Set("go", nil, 0)
	r.awaitCount("woken", 3)
	r.wantAnswered(r.do("pid"))
	if n := r.host.Counters()["waiting"]; n != 3 {
		t.Errorf("the plugin got %d of the slow calls", n)
	}
}

func TestOverload(t *testing.T) {
	r := startScripted(t, process.Options{Timeout: testTimeout, MaxCalls: 2})
	var slow sync.WaitGroup
	slow.Go(func() { r.submit(command("wait", nil), command("wait", nil)) })
	r.awaitCount("waiting", 1)
	r.wantUnavailable(r.do("pid"), "2 calls are waiting")
	_ = r.host.Set("go", nil, 0)
	slow.Wait()
	r.wantAnswered(r.do("pid"))
}

func TestLateAnswerTouchesNothing(t *testing.T) {
	r := startScripted(t, process.Options{Timeout: 200 * time.Millisecond})
	pid := r.pid()
	r.wantUnavailable(r.do("expire"), "no answer within 200ms")
	late, behind := command("wait", nil), command("next/behind", nil)
	r.plugin.Run([]*plugins.Call{late, behind})
	r.wantUnavailable(late, "no answer within 200ms")
	r.wantUnavailable(behind, "no answer within 200ms")
	_ = r.host.Set("go", nil, 0)
	r.awaitCount("woken", 1)
	if r.pid() != pid || late.Message.Topic != "wait" || behind.Message.Payload != nil {
		t.Errorf("the late answer had an effect: %+v", late.Message)
	}
}

func TestABatchThatMakesProgressOutlastsTheTimeout(t *testing.T) {
	r := startScripted(t, process.Options{Timeout: 2 * time.Second})
	calls := make([]*plugins.Call, 30)
	for i := range calls {
		calls[i] = command("nap", nil)
	}
	r.plugin.Run(calls)
	for _, c := range calls {
		r.wantAnswered(c)
	}
}

func TestLargeMessages(t *testing.T) {
	testsize.FullOnly(t)
	r := startScripted(t, process.Options{Timeout: testTimeout})
	payload := make([]byte, 256<<20)
	payload[len(payload)-1] = 1
	largest := command("move", payload)
	r.submit(largest)
	r.wantAnswered(largest)
	if largest.Message.Topic != "c/moved" || !bytes.Equal(largest.Message.Payload, payload) {
		t.Error("the largest message came back wrong")
	}

	calls := []*plugins.Call{command("pid", nil), command(fmt.Sprint("grow/", 258<<20), nil), command("grow/5000000", nil), command("pid", nil)}
	r.submit(calls...)
	r.wantFailure(calls[1], "the answer takes")
	r.wantAnswered(calls[0], calls[2], calls[3])
}

func TestForeignPlugin(t *testing.T) {
	r := start(t, script(t, roleCommand("foreign")), process.Options{Timeout: testTimeout})
	r.awaitLog("a banner")
	pid := r.pid()

	calls := []*plugins.Call{command("a", make([]byte, 4<<20-256)), command("b", make([]byte, 4<<20)), command("decision", nil), command("qos", nil), command("requests", nil)}
	r.submit(calls...)
	r.wantAnswered(calls[0], calls[4])
	r.wantFailure(calls[1], "the plugin accepts messages of up to 4194304")
	r.wantFailure(calls[2], "cannot answer")
	r.wantFailure(calls[3], "there is no QoS")
	for _, reply := range []string{"1: STATUS_FORBIDDEN", "2: STATUS_OK", "3: STATUS_INVALID", "4: STATUS_INVALID"} {
		r.awaitLog("reply " + reply)
	}
	unencodable := command("a", nil)
	unencodable.Client.ID = "\xff"
	r.submit(unencodable)
	r.wantFailure(unencodable, "UTF-8")
	if r.pid() != pid {
		t.Error("the plugin was restarted")
	}

	r.wantUnavailable(r.do("stray"), "stopped")
	r.awaitLog("it broke the protocol")
	if r.pid() == pid {
		t.Error("the plugin was not restarted")
	}
	r.wantUnavailable(r.do("flood"), "stopped")
	r.awaitLog("received message larger than max")
}
