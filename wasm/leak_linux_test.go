package wasm

import (
	"fmt"
	"log/slog"
	"os"
	"runtime"
	"strings"
	"testing"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
	. "github.com/weirmq/weir/wasm/internal/wasmtest"
)

// mapped returns the bytes of anonymous mappings with the given permissions.
func mapped(t *testing.T, permissions string) (total int64) {
	maps, err := os.ReadFile("/proc/self/maps")
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(maps)) {
		var from, to int64
		if fields := strings.Fields(line); len(fields) == 5 && strings.Contains(fields[1], permissions) {
			_, _ = fmt.Sscanf(fields[0], "%x-%x", &from, &to)
		}
		total += to - from
	}
	return total
}

// sizesAfterGC returns the size of Go's heap and of the native code, once finalizers have run.
func sizesAfterGC(t *testing.T) (heap, code int64) {
	for range 4 {
		done := make(chan struct{})
		runtime.SetFinalizer(new([64]byte), func(*[64]byte) { close(done) })
		runtime.GC()
		<-done
	}
	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc), mapped(t, "x")
}

func TestReloadsDoNotGrowMemory(t *testing.T) {
	const memory = 1 << 30 // far more than Go maps meanwhile, so one leaked instance shows
	chain := plugins.NewChain(slog.New(slog.DiscardHandler))
	defer chain.Close()
	dir := t.TempDir()
	reload := func(i int) {
		s := newScript().on(hook.AuthorizePublish, ifRetained(Unreachable), I32(int32(i%50)), Drop, I32(1))
		options := Options{Memory: memory, CacheDir: []string{dir, ""}[i%2]}
		p, err := Load(t.Context(), s.Bytes(), chain.Host("test", plugins.HostOptions{}), options)
		if err == nil {
			p.Run([]*plugins.Call{retained(hook.AuthorizePublish), newCall(hook.AuthorizePublish, "a")})
			err = chain.Set(plugins.Link{Name: "test", Plugin: p})
		}
		if err != nil {
			t.Fatal(err)
		}
		s.Start = U32(s.Func("broken", ":", 0, Unreachable))
		if _, err := Load(t.Context(), s.Bytes(), chain.Host("test", plugins.HostOptions{}), Options{Memory: memory}); err == nil {
			t.Fatal("a broken module loads")
		}
	}
	reload(0)
	heap, code := sizesAfterGC(t)
	writable := mapped(t, "w")
	for i := range 200 {
		reload(i)
	}
	if grown := mapped(t, "w") - writable; grown >= memory { // without collecting garbage first
		t.Errorf("%d bytes more are mapped", grown)
	}
	if heapNow, codeNow := sizesAfterGC(t); heapNow > heap+256<<10 || codeNow > code+64<<10 {
		t.Errorf("the heap went from %d to %d bytes, and native code from %d to %d", heap, heapNow, code, codeNow)
	}
}
