package wasm

import (
	"bytes"
	"encoding/binary"
	"errors"
	"log/slog"
	"os"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
	. "github.com/weirmq/weir/wasm/internal/wasmtest"
)

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.Cleanup(func(status int) {
		if guestDir != "" {
			os.RemoveAll(guestDir)
		}
		os.Exit(status)
	}))
}

// The addresses that a script uses.
const (
	resultsAt = 8
	outAt     = 1024
	textsAt   = 2048
	bufferAt  = 16384
)

var out = I32(outAt, 512)

// script is a plugin module under construction. It imports every host function.
type script struct {
	Module
	imports        map[string]int
	texts, results int32
}

// bareScript returns a script that has no memory and no exports.
func bareScript() *script {
	s := &script{imports: map[string]int{}}
	for _, module := range []string{moduleWeir, moduleWASI} {
		for name, f := range hostModules[module] {
			s.imports[name] = s.Import(module, name, string(f.signature))
		}
	}
	return s
}

func newScript() *script {
	s := bareScript()
	s.Memory(4)
	s.Func(exportVersion, ":", 0)
	s.Func(exportBuffer, "i:i", 0, I32(bufferAt))
	return s
}

func (s *script) call(name string, args ...Code) Code {
	return Join(Join(args...), Call(s.imports[name]))
}

// text pushes a text's address and length.
func (s *script) text(text string) Code {
	s.texts += int32(len(text))
	return s.Text(textsAt+s.texts-int32(len(text)), text)
}

func (s *script) set(field int32, value string) Code { return s.call("set", I32(field), s.text(value)) }

// record stores an i64 as the next of the results.
func (s *script) record(value ...Code) Code {
	s.results++
	return Join(I32(resultsAt+8*(s.results-1)), Join(value...), Store64)
}

// on exports a hook. For a transform, it also declares the filter "#".
func (s *script) on(kind hook.Kind, body ...Code) *script {
	s.Func(hookExports[hookIndex(kind)], "i:i", 1, body...)
	if kind == hook.Transform {
		s.Func(exportInit, ":i", 0, s.call("declare_filter", s.text("#")), I32(0))
	}
	return s
}

// ifRetained runs body for a message that is to be retained.
func ifRetained(body ...Code) Code {
	return Join(Get(0), Load32, I32(flagRetain<<16), Code{0x71}, If(body...))
}

// rig is a loaded plugin in a chain of its own.
type rig struct {
	*plugin
	chain *plugins.Chain
	log   bytes.Buffer
}

func tryLoad(t testing.TB, binary []byte, options Options) (*rig, error) {
	r := new(rig)
	r.chain = plugins.NewChain(slog.New(slog.NewTextHandler(&r.log, &slog.HandlerOptions{Level: slog.LevelDebug})))
	t.Cleanup(r.chain.Close)
	settings := map[string]string{"prefix": "user/", "empty": ""}
	p, err := Load(t.Context(), binary, r.chain.Host("test", plugins.HostOptions{Settings: settings, MaxState: 1 << 20}), options)
	if err != nil {
		return nil, err
	}
	r.plugin, _ = p.(*plugin)
	return r, r.chain.Set(plugins.Link{Name: "test", Plugin: p})
}

func load(t testing.TB, binary []byte, options Options) *rig {
	t.Helper()
	r, err := tryLoad(t, binary, options)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

// do runs a call off the event loops.
func (r *rig) do(c *plugins.Call) *plugins.Call {
	r.Run([]*plugins.Call{c})
	return c
}

// peek returns a copy of part of the first instance's memory.
func (r *rig) peek(address, n int) []byte {
	return bytes.Clone(r.pool.slots[0].instance.memory.bytes[address:][:n])
}

func (r *rig) results(n int) (results []int64) {
	for b := r.peek(resultsAt, 8*n); len(b) > 0; b = b[8:] {
		results = append(results, int64(binary.LittleEndian.Uint64(b)))
	}
	return results
}

// logged closes the chain, and returns its log.
func (r *rig) logged() string {
	r.chain.Close()
	return r.log.String()
}

func newCall(kind hook.Kind, topic string) *plugins.Call {
	return &plugins.Call{Call: hook.Call{
		Kind: kind, Client: &hook.Client{ID: "client-1", Username: "user", Version: 5},
		Login: &hook.Login{}, Access: hook.Access{Topic: topic}, Message: hook.Message{Topic: topic}, Event: &hook.Event{Topic: topic},
	}}
}

func retained(kind hook.Kind) *plugins.Call {
	c := newCall(kind, "user/a")
	c.Access.Retain, c.Message.Retain = true, true
	return c
}

// wantError checks for a one-line error that contains want and is not ErrUnavailable.
func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) || errors.Is(err, plugins.ErrUnavailable) || strings.Contains(err.Error(), "\n") {
		t.Errorf("got the error %v, want one line with %q", err, want)
	}
}

func wantDecision(t testing.TB, c *plugins.Call, want hook.Decision) {
	t.Helper()
	if c.Err != nil || c.Verdict.Decision != want {
		t.Fatalf("got %v and the error %v, want %v", c.Verdict.Decision, c.Err, want)
	}
}
