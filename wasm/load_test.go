package wasm

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"sync"
	"testing"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
	. "github.com/weirmq/weir/wasm/internal/wasmtest"
)

func allowAll() *script { return newScript().on(hook.AuthorizePublish, I32(1)) }

func TestLoadSaysWhyNot(t *testing.T) {
	// from applies a case's additions to a script, and returns the binary.
	from := func(s *script, add func(*script)) []byte { add(s); return s.Bytes() }
	marked := func(pages int, buffer ...Code) *script {
		s := bareScript()
		s.Func(exportVersion, ":", 0)
		if pages > 0 {
			s.Memory(pages)
		}
		if buffer != nil {
			s.Func(exportBuffer, "i:i", 0, buffer...)
		}
		return s.on(hook.AuthorizePublish, I32(1))
	}
	importing := func(module, name, signature string) []byte {
		s := bareScript()
		s.Import(module, name, signature)
		s.Memory(1)
		s.Func(exportVersion, ":", 0)
		s.Func(exportBuffer, "i:i", 0, I32(bufferAt))
		return s.Bytes()
	}
	starting := func(body func(*script) Code) []byte {
		return from(allowAll(), func(s *script) { s.Func(exportInit, ":i", 0, body(s)) })
	}
	for want, binary := range map[string][]byte{
		"file is empty":            nil,
		"not a WebAssembly module": []byte("\x7FELF"),
		"wat2wasm":                 []byte("\n(module)"),
		"component":                []byte("\x00asm\x0D\x00\x01\x00"),
		"unknown version":          []byte("\x00asm\x02\x00\x00\x00"),
		"cut short":                allowAll().Bytes()[:100],
		"not valid":                newScript().on(hook.AuthorizePublish).Bytes(),
		"much memory to compile":   branching(func(int) Code { return nil }),
		"not a Weir plugin":        bareScript().Bytes(),
		`ABI version "2"`:          from(bareScript(), func(s *script) { s.Func("weir_abi_2", ":", 0) }),
		"rather than a reactor":    from(allowAll(), func(s *script) { s.Func("_start", ":", 0) }),
		"export its memory":        marked(0).Bytes(),
		"not export weir_buffer":   marked(1).Bytes(),
		"weir_event as () -> (), but that must be a function (i32) -> (i32)": from(allowAll(), func(s *script) { s.Func("weir_event", ":", 0) }),

		`unknown func "env.open"`:                      importing("env", "open", ":"),
		"newer Weir":                                   importing("weir", "teleport", ":"),
		"imports now as () -> (i32)":                   importing("weir", "now", ":i"),
		"starts with 128 MiB of memory, and the limit": marked(2048, I32(8)).Bytes(),
		"weir_buffer has no room":                      marked(1, I32(0)).Bytes(),
		"outside its memory or not aligned":            marked(1, I32(65532)).Bytes(),
		"it has no hooks":                              newScript().Bytes(),
		"declares no topic filter":                     from(newScript(), func(s *script) { s.Func("weir_transform", "i:i", 0, I32(0)) }),
		"cannot start: it trapped: unreachable; in go": from(allowAll(), func(s *script) { s.Start = U32(s.Func("go", ":", 0, Unreachable)) }),
		"cannot start: it ran out of fuel": from(allowAll(), func(s *script) {
			s.Start = U32(s.Func("go", ":", 0, Forever(s.call("now"), Drop, I32(0, 0, 65536), MemoryFill)))
		}),
		"_initialize failed: it exited with status 2": from(allowAll(), func(s *script) { s.Func(exportInitialize, ":", 0, s.call("proc_exit", I32(2))) }),

		"weir_init failed: no token":           starting(func(s *script) Code { return Join(s.set(fieldReason, "no token"), I32(-1)) }),
		"returned 7, and set no reason":        starting(func(*script) Code { return I32(7) }),
		"weir_init failed: it ran out of fuel": starting(func(*script) Code { return Join(Forever(), I32(0)) }),
		"weir_init may not set field 17":       starting(func(s *script) Code { return Join(s.set(fieldTopic, "a"), I32(0)) }),
		"does not export: subscribe":           starting(func(s *script) Code { return s.call("declare_hooks", I32(0, 6)) }),
		"does not know (0x402)":                starting(func(s *script) Code { return s.call("declare_hooks", I32(0, 0x402)) }),
		"not a topic filter":                   starting(func(s *script) Code { return s.call("declare_filter", I32(0), s.text("a#")) }),
		"more than 1,024":                      starting(func(s *script) Code { return Join(bytes.Repeat(s.call("declare_filter", I32(0, 1)), 2000), I32(0)) }),
	} {
		t.Run(want, func(t *testing.T) {
			_, err := tryLoad(t, binary, Options{})
			wantError(t, err, want)
		})
	}
}

func TestBadOptions(t *testing.T) {
	for _, options := range []Options{{Memory: 100}, {Memory: 4 << 30}, {Fuel: -1}, {Instances: -1}, {Instances: 1 << 20}, {Timeout: -1}} {
		if _, err := tryLoad(t, allowAll().Bytes(), options); err == nil {
			t.Errorf("%+v is accepted", options)
		}
	}
}

func TestLoadIsCancelled(t *testing.T) {
	s := allowAll()
	s.Func(exportInit, ":i", 0, Forever(s.call("count", s.text("rounds"), I64(1)), Drop), I32(0))
	chain := plugins.NewChain(nil)
	defer chain.Close()
	host := chain.Host("test", plugins.HostOptions{})
	ctx, cancel := context.WithCancel(t.Context())
	go func() {
		waitFor(func() bool { return host.Counters()["rounds"] > 0 })
		cancel()
	}()
	if _, err := Load(ctx, s.Bytes(), host, Options{Fuel: 1 << 62}); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func TestCompilerIsNotWaitedFor(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	_, err := await(ctx, func() (*code, error) {
		cancel()
		<-t.Context().Done()
		return compile(context.Background(), allowAll().Bytes(), "")
	})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

// branching returns a module with many blocks and many locals. Before each local is read, the code
// from prepare runs.
func branching(prepare func(local int) Code) []byte {
	const n = 4000
	body := bytes.Repeat(Join(Get(0), If()), n)
	for local := range n {
		body = append(body, Join(prepare(local), Get(local), Drop)...)
	}
	s := allowAll()
	s.Func("branching", ":", n, body)
	return s.Bytes()
}

// A build without optimization has thousands of short-lived locals, which cost the compiler no memory.
func TestShortLivedLocalsAreAccepted(t *testing.T) {
	load(t, branching(func(local int) Code { return Join(I32(1), Set(local)) }), Options{})
}

func TestManifest(t *testing.T) {
	s := allowAll().on(hook.Authenticate, I32(1)).on(hook.EventDropped, I32(0))
	if got := load(t, s.Bytes(), Options{}).Manifest().Hooks; got != hook.Authenticate|hook.AuthorizePublish|hook.Events {
		t.Errorf("the hooks are %v", got)
	}
	want := plugins.Manifest{Hooks: hook.Authenticate | hook.EventConnected, Filters: []string{"#/raw"}, Methods: []string{"SCRAM"}}
	s.Func(exportInit, ":i", 0,
		s.call("declare_hooks", I32(int32(want.Hooks))), s.call("declare_filter", s.text("#/raw")), s.call("declare_method", s.text("SCRAM")), I32(0))
	s.Func("weir_authorise_subscribe", "i:i", 0, I32(2))
	r := load(t, s.Bytes(), Options{})
	if got := r.Manifest(); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if log := r.logged(); !strings.Contains(log, "weir_authorise_subscribe") {
		t.Errorf("the log does not name the misspelt hook: %s", log)
	}
}

func TestCache(t *testing.T) {
	binary, options := allowAll().Bytes(), Options{CacheDir: filepath.Join(t.TempDir(), "cache")}
	works := func(t *testing.T) *rig {
		r := load(t, binary, options)
		wantDecision(t, r.do(newCall(hook.AuthorizePublish, "a")), hook.Allowed)
		return r
	}
	compiled := func() (string, fs.FileInfo) {
		paths, _ := filepath.Glob(filepath.Join(options.CacheDir, "*", "*", "*"))
		if len(paths) != 1 {
			t.Fatalf("the cache holds %v", paths)
		}
		info, _ := os.Stat(paths[0])
		return paths[0], info
	}
	var loads sync.WaitGroup
	for range 4 {
		loads.Go(func() { t.Run("at once", func(t *testing.T) { works(t) }) })
	}
	loads.Wait()

	old := works(t)
	path, before := compiled()
	fresh := works(t)
	if _, after := compiled(); !os.SameFile(before, after) {
		t.Error("the module was compiled again")
	}
	old.chain.Close()
	fresh.discard(fresh.pool.take(ready, 0))
	wantDecision(t, fresh.do(newCall(hook.AuthorizePublish, "a")), hook.Allowed)

	good, _ := os.ReadFile(path)
	for at := 0; at < 100; at += 3 { // the header and the functions' offsets, which wazero does not check
		bad := Join(good)
		bad[at] ^= 0x55
		if err := os.WriteFile(path, bad, 0o600); err != nil {
			t.Fatal(err)
		}
		works(t)
	}

	options.CacheDir = filepath.Join(path, "under a file")
	if log := works(t).logged(); !strings.Contains(log, "without its cache") {
		t.Errorf("the log is %q", log)
	}
}
