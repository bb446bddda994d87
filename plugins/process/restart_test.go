package process_test

import (
	"fmt"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/weirmq/weir/plugins/process"
)

func TestCrashKeepsTheState(t *testing.T) {
	t.Parallel()
	r := startScripted(t, process.Options{Timeout: testTimeout})
	for _, want := range []string{"1", "2", "3"} {
		// After the first round, this call arrives during a restart.
		if c := r.do("next/n"); string(c.Message.Payload) != want {
			t.Fatalf("got %q, %v; want %s", c.Message.Payload, c.Err, want)
		}
		r.wantUnavailable(r.do("crash"), "the plugin stopped before it answered")
	}
	r.awaitLog(`msg="plugin stopped, and is being restarted" plugin=test cause="it exited (exit status 2); it said: panic: boom"`)
}

func TestGoPluginOutlivesAReloadSignal(t *testing.T) {
	t.Parallel()
	r := startScripted(t, process.Options{Timeout: testTimeout})
	pid := r.pid()
	for range 20 {
		_ = syscall.Kill(pid, syscall.SIGHUP)
		if r.pid() != pid {
			t.Fatal("the plugin was restarted")
		}
	}
}

func TestRestartRefusesAnotherManifest(t *testing.T) {
	t.Parallel()
	path := script(t, roleCommand("scripted"))
	r := start(t, path, process.Options{Timeout: 200 * time.Millisecond})
	pid := r.pid()
	writeScript(t, path, roleCommand("altered"))
	_ = syscall.Kill(pid, syscall.SIGKILL)
	r.awaitLog("have changed; reload the broker")
	r.wantUnavailable(r.do("pid"), "the plugin is down: its hooks, filters or methods have changed")
	writeScript(t, path, roleCommand("scripted"))
	r.pid()
}

func TestStoppedPluginIsRestartedAndSlowOneIsNot(t *testing.T) {
	t.Parallel()
	slow := startScripted(t, process.Options{Timeout: time.Second})
	slowPID := slow.pid()
	slow.wantUnavailable(slow.do("sleep"), "no answer")

	// By the time that this plugin is killed, the other plugin's call has been pending for longer.
	stopped := startScripted(t, process.Options{Timeout: time.Second})
	stoppedPID := stopped.pid()
	_ = syscall.Kill(stoppedPID, syscall.SIGSTOP)
	stopped.awaitLog("it had not answered a ping")
	if stopped.pid() == stoppedPID {
		t.Error("the stopped plugin was not restarted")
	}
	if slow.pid() != slowPID {
		t.Error("the slow plugin was restarted")
	}
}

func TestDeadlockedPluginIsRestarted(t *testing.T) {
	t.Parallel()
	r := startScripted(t, process.Options{Timeout: 200 * time.Millisecond})
	pid := r.pid()
	eventually(t, "a restart", func() bool {
		r.do("deadlock")
		return strings.Contains(r.logged(), "it was killed")
	})
	if r.pid() == pid {
		t.Error("the plugin was not restarted")
	}
}

func TestCloseEndsAStoppedPluginAndItsCalls(t *testing.T) {
	t.Parallel()
	r := startScripted(t, process.Options{Timeout: testTimeout, Concurrency: 2})
	pid := r.pid()
	var callers sync.WaitGroup
	for range 10 {
		callers.Go(func() {
			c := r.do("wait")
			r.wantUnavailable(c, "")
			if strings.Contains(fmt.Sprint(c.Err), "no answer within") {
				t.Error("Close waited for a call's time limit")
			}
		})
	}
	r.awaitCount("waiting", 2)
	_ = syscall.Kill(pid, syscall.SIGSTOP)
	r.chain.Close()
	callers.Wait()
	if syscall.Kill(pid, 0) == nil {
		t.Error("the process is still there")
	}
}
