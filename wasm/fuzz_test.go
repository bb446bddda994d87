package wasm

import (
	"bytes"
	"context"
	"encoding/binary"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/internal/plugintest"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
	. "github.com/weirmq/weir/wasm/internal/wasmtest"
)

// FuzzFrame makes a guest return an arbitrary address as its buffer. Either the call fails, or the
// frame is written there as the ABI specifies and no other memory changes.
func FuzzFrame(f *testing.F) {
	const end = 2 * pageSize
	for kind := range uint8(10) {
		for _, address := range []uint32{0, 2, 64, end - 1024, end - 1020, end - 8192, 1<<32 - 4} {
			f.Add(kind, address, "id", "", "a/b", []byte("data"), uint16(kind)*200)
		}
	}
	s := bareScript()
	s.Memory(end / pageSize)
	s.Func(exportVersion, ":", 0)
	key := s.Text(8, "at")
	s.Func(exportBuffer, "i:i", 0, s.call("state_get", key, I32(0, 4)), Drop, I32(0), Load32)
	for _, name := range hookExports {
		s.Func(name, "i:i", 0, I32(0))
	}
	s.Func(exportInit, ":i", 0, s.call("declare_filter", s.Text(12, "#")), I32(0))
	s.Text(0, "\x40")
	r := load(f, s.Bytes(), Options{Instances: 1, Timeout: time.Hour})

	f.Fuzz(func(t *testing.T, kind uint8, address uint32, id, user, topic string, data []byte, repeat uint16) {
		c := plugintest.Call(plugintest.Kind(kind))
		data = bytes.Repeat(data[:min(len(data), 16)], int(repeat))
		c.Client.ID, c.Client.Username, c.Login.Password, c.Message.Payload = id, user, data, data
		c.Access.Topic, c.Message.Topic, c.Event.Topic = topic, topic, topic
		want := []string{id, user, topic, ""}
		if c.Kind == hook.Authenticate {
			want[2] = ""
		}
		if c.Kind&(hook.Authenticate|hook.Transform) != 0 {
			want[3] = string(data)
		}
		size := uint64(44 + len(strings.Join(want, "")))

		_ = r.host.Set("at", binary.LittleEndian.AppendUint32(nil, address), 0) // cannot fail: the state has room
		r.failure.Store(nil)
		r.empty()
		wantOwnError(t, r.do(c).Err)
		if c.Err != nil {
			if address != 0 && address%4 == 0 && uint64(address)+max(2*size, 1024) <= end {
				t.Fatalf("%d bytes at %d: %v", size, address, c.Err)
			}
			return
		}
		memory := r.peek(0, end)
		header := memory[address:][:44]
		if hook.Kind(binary.LittleEndian.Uint16(header)) != c.Kind {
			t.Errorf("the header is %x", header)
		}
		for i, want := range want {
			at, n := uint64(binary.LittleEndian.Uint32(header[12+8*i:])), uint64(binary.LittleEndian.Uint32(header[16+8*i:]))
			if at < uint64(address)+44 || at+n > uint64(address)+size || string(memory[at:at+n]) != want {
				t.Errorf("span %d has %d bytes at %d; want %.100q", i, n, at, want)
			}
		}
		clear(memory[address:][:size])
		if slices.Max(memory[16:]) != 0 {
			t.Error("the host wrote outside the frame")
		}
	})
}

// FuzzLoad loads an arbitrary file as a plugin, and runs its hooks as native code.
func FuzzLoad(f *testing.F) {
	fixture, err := os.ReadFile("testdata/compat/abi1.wasm")
	if err != nil {
		f.Fatal(err)
	}
	f.Add(fixture)
	for _, imported := range []bool{false, true} {
		m := new(Module)
		declare, closeFile := m.Import(moduleWeir, "declare_filter", "ii:"), m.Import(moduleWASI, "fd_close", "i:i")
		m.Memory(1)
		m.Func(exportVersion, ":", 0)
		m.Func(exportInit, ":i", 0, m.Text(0, "+/#"), Call(declare), I32(0))
		m.Func("weir_transform", "i:i", 1, Countdown(0, I32(8), Get(0), Store32), Get(0), Call(closeFile))
		if imported { // wazero calls an exported import differently
			m.Add(Exports, Sized(Code(exportBuffer)), Code{0}, U32(closeFile))
			m.Add(Exports, Sized(Code("weir_event")), Code{0}, U32(closeFile))
		} else {
			m.Func(exportBuffer, "i:i", 0, I32(64))
			m.Start = U32(m.Func("start\n", ":", 0, I32(1), MemoryGrow, Eqz, If(Unreachable)))
		}
		f.Add(m.Bytes())
	}
	chain := plugintest.NewChain(f)
	f.Fuzz(func(t *testing.T, binary []byte) {
		ctx, cancel := context.WithTimeout(t.Context(), 3*time.Second) // the fuel for a start would last longer
		defer cancel()
		p, err := Load(ctx, binary, chain.Host("test", plugins.HostOptions{}), Options{Memory: 1 << 20, Fuel: 1_000_000, Instances: 1})
		wantOwnError(t, err)
		if err != nil {
			return
		}
		if err := chain.Set(plugins.Link{Name: "test", Plugin: p}); err != nil {
			t.Fatalf("it loads, but cannot be linked: %v", err)
		}
		defer plugintest.Attach(t, chain)()
		for kind := hook.Authenticate; kind <= hook.Transform; kind <<= 1 {
			c := plugintest.Call(kind)
			plugintest.Ask(chain, c)
			wantOwnError(t, c.Err)
			plugintest.CheckAnswer(t, c)
		}
		event := plugintest.Call(hook.EventDropped)
		p.Run([]*plugins.Call{event})
		wantOwnError(t, event.Err)
	})
}

// damages lists ways to damage a file or a folder of the cache. Some apply only to files, or only to folders.
var damages = []func(path string, content []byte, at int, junk []byte){
	func(path string, content []byte, at int, junk []byte) {
		copy(content[at:], junk)
		_ = os.WriteFile(path, content, 0o600)
	},
	func(path string, content []byte, at int, junk []byte) {
		_ = os.WriteFile(path, append(content[:at], junk...), 0o600)
	},
	func(path string, _ []byte, _ int, _ []byte) { _ = os.RemoveAll(path) },
	func(path string, _ []byte, _ int, _ []byte) { _ = os.Rename(path, path+".1") },
	func(path string, _ []byte, _ int, junk []byte) { _ = os.WriteFile(path+".tmp", junk, 0o600) },
	func(path string, _ []byte, _ int, junk []byte) {
		_ = os.RemoveAll(path)
		_ = os.WriteFile(path, junk, 0o600)
	},
	func(path string, _ []byte, _ int, _ []byte) {
		_ = os.RemoveAll(path)
		_ = os.Mkdir(path, 0o700)
	},
	func(path string, content []byte, at int, junk []byte) {
		_ = os.Rename(path, path+".moved")
		_ = os.Symlink(path+".moved", path)
		if copy(content[at:], junk) > 0 {
			_ = os.WriteFile(path, content, 0o600)
		}
	},
}

// FuzzCache damages the cache of compiled code, and checks that the plugin still loads and answers as before.
func FuzzCache(f *testing.F) {
	const paths = 4 // the entry, its checksum, wazero's folder and wazero's file
	for which := range uint8(paths) {
		for how := range damages {
			f.Add(which, uint8(how), uint16(18), []byte("\xff\xff\xff\x7f"))
		}
	}
	m := new(Module)
	m.Memory(1)
	m.Func(exportVersion, ":", 0)
	m.Func(exportBuffer, "i:i", 0, I32(64))
	m.Func("weir_authorize_publish", "i:i", 0, I32(0x9702))
	chain, intact := plugintest.NewChain(f), f.TempDir()
	use := func(tb testing.TB, dir string) {
		p, err := Load(tb.Context(), m.Bytes(), chain.Host("test", plugins.HostOptions{}), Options{CacheDir: dir})
		if err != nil {
			tb.Fatal(err)
		}
		defer p.Close()
		c := newCall(hook.AuthorizePublish, "a")
		p.Run([]*plugins.Call{c})
		if c.Err != nil || c.Verdict != hook.Deny("").WithCode(0x97) {
			tb.Fatalf("got %+v and %v", c.Verdict, c.Err)
		}
	}
	use(f, intact)
	var names []string
	err := fs.WalkDir(os.DirFS(intact), ".", func(name string, _ fs.DirEntry, err error) error {
		names = append(names, name)
		return err
	})
	names = names[1:]
	if err != nil || len(names) != paths {
		f.Fatalf("the cache holds %q (%v)", names, err)
	}
	f.Fuzz(func(t *testing.T, which, how uint8, at uint16, junk []byte) {
		dir := t.TempDir()
		if err := os.CopyFS(dir, os.DirFS(intact)); err != nil {
			t.Fatal(err)
		}
		path := filepath.Join(dir, names[which%paths])
		content, _ := os.ReadFile(path) // fails for a folder, which has no content
		damages[int(how)%len(damages)](path, content, int(at)%(len(content)+1), junk)
		use(t, dir)
		use(t, dir) // again, with the cache as the first load left it
	})
}
