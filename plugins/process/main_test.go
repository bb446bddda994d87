package process_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/plugins/process"
	"github.com/weirmq/weir/sdk/go/guest"
	"github.com/weirmq/weir/sdk/go/hook"
)

// TestMain lets the test binary also run as the plugin or broker process, so that the race detector
// covers both sides.
func TestMain(m *testing.M) {
	switch role := os.Getenv("ROLE"); role {
	case "":
		goleak.VerifyTestMain(m)
	case "scripted", "altered":
		guest.Register(scripted)
		guest.Main()
	case "foreign":
		foreign()
	case "broker":
		broker(os.Args[1])
	}
}

// testTimeout only keeps a broken test from hanging.
const testTimeout = 2 * time.Minute

func writeScript(tb testing.TB, path, text string) string {
	tb.Helper()
	syscall.ForkLock.RLock() // a fork that inherits the open file would cause "text file busy"
	defer syscall.ForkLock.RUnlock()
	if err := os.WriteFile(path, []byte("#!/bin/sh\n"+text+"\n"), 0o755); err != nil {
		tb.Fatal(err)
	}
	return path
}

func script(tb testing.TB, text string) string {
	return writeScript(tb, filepath.Join(tb.TempDir(), "plugin"), text)
}

// roleCommand returns the command that runs the test binary in a role.
func roleCommand(role string) string {
	self, _ := os.Executable()
	return fmt.Sprintf(`ROLE=%s GORACE="atexit_sleep_ms=0 halt_on_error=1" exec '%s' "$@"`, role, self)
}

// rig is a chain, and the broker that it serves.
type rig struct {
	testing.TB
	chain  *plugins.Chain
	host   *plugins.Host
	plugin plugins.Plugin
	detach func()

	mu        sync.Mutex
	log       bytes.Buffer
	published []hook.Message
}

func newRig(tb testing.TB, settings map[string]string) *rig {
	r := &rig{TB: tb}
	r.chain = plugins.NewChain(slog.New(slog.NewTextHandler(r, &slog.HandlerOptions{Level: slog.LevelDebug})))
	r.host = r.chain.Host("test", plugins.HostOptions{Settings: settings, MaxState: 1 << 20})
	r.detach, _ = r.chain.Attach(r)
	tb.Cleanup(func() {
		r.detach()
		r.chain.Close()
		if tb.Failed() {
			tb.Log(r.logged())
		}
	})
	return r
}

func start(tb testing.TB, path string, options process.Options) *rig {
	tb.Helper()
	r := newRig(tb, nil)
	options.StartTimeout = testTimeout
	r.link(process.Start(tb.Context(), path, r.host, options))
	return r
}

func startScripted(tb testing.TB, options process.Options) *rig {
	tb.Helper()
	return start(tb, script(tb, roleCommand("scripted")), options)
}

func (r *rig) link(p plugins.Plugin, err error) {
	r.Helper()
	if err == nil {
		r.plugin, err = p, r.chain.Set(plugins.Link{Name: "test", Plugin: p})
	}
	if err != nil {
		r.Fatal(err)
	}
}

func (r *rig) Write(b []byte) (int, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.Write(b)
}

func (r *rig) Vet(*hook.Message) error { return nil }

func (r *rig) Publish(_ context.Context, m *hook.Message) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.published = append(r.published, *m)
	return nil
}

func (r *rig) logged() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.log.String()
}

func eventually(tb testing.TB, what string, holds func() bool) {
	tb.Helper()
	for deadline := time.Now().Add(testTimeout); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatal("still waiting for " + what)
		}
	}
}

func (r *rig) awaitLog(text string) {
	r.Helper()
	eventually(r, "the log to say "+text, func() bool { return strings.Contains(r.logged(), text) })
}

func (r *rig) awaitCount(name string, n uint64) {
	r.Helper()
	eventually(r, "the counter "+name, func() bool { return r.host.Counters()[name] >= n })
}

// submit passes calls through the chain, which validates the answers.
func (r *rig) submit(calls ...*plugins.Call) {
	done := make(chan struct{})
	r.chain.Submit(calls, func() { close(done) })
	<-done
}

// command returns a transform call whose topic tells the scripted plugin what to do.
func command(topic string, payload []byte) *plugins.Call {
	return &plugins.Call{Call: hook.Call{Kind: hook.Transform, Client: &hook.Client{ID: "c"}, Message: hook.Message{Topic: topic, Payload: payload}}}
}

func (r *rig) do(topic string) *plugins.Call {
	c := command(topic, nil)
	r.submit(c)
	return c
}

// pid asks the plugin for its process id, and retries until the plugin answers.
func (r *rig) pid() (pid int) {
	r.Helper()
	eventually(r, "an answer", func() bool {
		pid, _ = strconv.Atoi(string(r.do("pid").Message.Payload))
		return pid > 0
	})
	return pid
}

func (r *rig) wantUnavailable(c *plugins.Call, text string) {
	r.Helper()
	if !errors.Is(c.Err, plugins.ErrUnavailable) || !strings.Contains(c.Err.Error(), text) {
		r.Errorf("got %v; want unavailable, with %q", c.Err, text)
	}
}

func (r *rig) wantFailure(c *plugins.Call, text string) {
	r.Helper()
	if c.Err == nil || errors.Is(c.Err, plugins.ErrUnavailable) || !strings.Contains(c.Err.Error(), text) {
		r.Errorf("got %v; want an ordinary error, with %q", c.Err, text)
	}
}

func (r *rig) wantAnswered(calls ...*plugins.Call) {
	r.Helper()
	for i, c := range calls {
		if c.Err != nil {
			r.Errorf("call %d: %v", i, c.Err)
		}
	}
}
