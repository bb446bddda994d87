package wasm

import (
	"encoding/binary"
	"fmt"
	"maps"
	"math"
	"runtime/metrics"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/weirmq/weir/internal/plugintest"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
	. "github.com/weirmq/weir/wasm/internal/wasmtest"
)

// The layout of the scripted module's memory, which it fills from its settings. A step is an
// import's number and nine arguments.
const (
	memoryEnd = 4 * pageSize
	stepSize  = 10 * 8
	stepsAt   = 2 * pageSize
	maxSteps  = 64
)

var (
	allImports = func() map[string]hostFunction {
		all := maps.Clone(hostModules[moduleWeir])
		maps.Copy(all, wasiFunctions)
		return all
	}()
	// Weir's own imports come first, so that the numbers in a seed stay valid when a WASI function is added.
	importNames = append(slices.Sorted(maps.Keys(hostModules[moduleWeir])), slices.Sorted(maps.Keys(wasiFunctions))...)
	// edges are the arguments that the highest len(edges) byte values stand for. Any other byte
	// stands for itself.
	edges = []int64{
		1000, 4097, 65535, 65536, 65537, 100_001, memoryEnd - 48, memoryEnd - 8, memoryEnd - 4, memoryEnd - 1, memoryEnd, memoryEnd + 1,
		1 << 29, 1<<31 - 1, 1 << 31, 1<<32 - 8, 1<<32 - 1, 1 << 32, 1<<32 + 1, math.MaxInt64, math.MinInt64, -2, -1,
	}
)

// scriptedModule returns a module that calls the imports that its settings list: the steps in
// "start" during weir_init, and the steps in "hook" during each hook. A step that names no import
// returns its first argument.
func scriptedModule() []byte {
	s := newScript()
	load64 := func(offset int) Code { return Join(Get(0), Code{0x29, 3}, U32(offset)) }
	load32 := func(offset int) Code { return Join(Get(0), Code{0x28, 2}, U32(offset)) }
	var dispatch Code
	for i, name := range importNames {
		params, results, _ := strings.Cut(string(allImports[name].signature), ":")
		var call Code
		for j, param := range params {
			call = Join(call, map[rune]Code{'i': load32(8 + 8*j), 'I': load64(8 + 8*j)}[param])
		}
		dispatch = Join(dispatch, load32(0), I32(int32(i)), Sub, Eqz,
			If(s.call(name, call), slices.Repeat(Drop, len(results)), Get(0), I32(stepSize), Add, Set(0), Br(1)))
	}
	steps := s.Func("steps", "i:i", 0, Loop(dispatch), load32(8))
	// The frame and the texts lie outside the memory that one-byte arguments can address.
	runSteps := func(key string) Code {
		return Join(s.call("setting", s.text(key), I32(stepsAt, (maxSteps+1)*stepSize)), Drop,
			s.call("setting", s.text("memory"), I32(0, textsAt)), Drop, I32(stepsAt), Call(steps))
	}
	for _, name := range hookExports {
		s.Func(name, "i:i", 0, runSteps("hook"))
	}
	s.Func(exportInit, ":i", 0, s.call("declare_filter", s.text("#")), s.call("declare_method", s.text("method")), runSteps("start"))
	return s.Bytes()
}

// expand converts a program, which has one byte for each import and each argument, into steps. The
// last step returns result.
func expand(program []byte, result uint32) string {
	var steps []byte
	for len(program) > 0 && len(steps) < maxSteps*stepSize {
		step, number := make([]byte, stepSize), int(program[0])%len(importNames)
		n := min(strings.Index(string(allImports[importNames[number]].signature), ":"), len(program)-1)
		step[0] = byte(number)
		for i, b := range program[1 : 1+n] {
			argument := int64(b)
			if edge := int(b) - (256 - len(edges)); edge >= 0 {
				argument = edges[edge]
			}
			binary.LittleEndian.PutUint64(step[8+8*i:], uint64(argument))
		}
		steps, program = append(steps, step...), program[1+n:]
	}
	return string(binary.LittleEndian.AppendUint32(append(steps, 255, 0, 0, 0, 0, 0, 0, 0), result))
}

func step(name string, args ...byte) []byte {
	return append([]byte{byte(slices.Index(importNames, name))}, args...)
}

// seedImports adds a seed for each import, and for each field in each hook that has fields of its own.
func seedImports(add func(kind uint8, program []byte, result uint32)) {
	for i, name := range importNames {
		for _, argument := range []byte{0, 1, 255} {
			add(uint8(i), step(name, slices.Repeat([]byte{argument}, 9)...)[:1+strings.Index(string(allImports[name].signature), ":")], uint32(i%5))
		}
	}
	for _, kind := range []uint8{0, 2, 4, 9} {
		for field := range byte(fieldTime + 1) {
			get := Join(step("get", field, 100, 50), step("get_int", field))
			add(kind, Join(get, step("set", field, 16, byte(len(onePair))), get), 1)
			add(kind, Join(step("set", field, 0, 3), step("set", field, 0, 5)), 0)
			add(kind, Join(step("set_int", field, 1), get), 0)
		}
	}
	add(1, Join(step("state_set", 0, 3, 5, 2, 0), step("state_increment", 0, 3, 1, 0, 100), step("state_get", 0, 3, 100, 8)), 0x9702)
	add(1, Join(step("publish", 0, 3, 0, 9, 2, 1), step("count", 0, 1, 1), step("fd_write", 1, 32, 1, 100), step("poll_oneoff", 100, 100, 1, 0)), math.MaxUint32)
}

func allocated() uint64 {
	sample := []metrics.Sample{{Name: "/gc/heap/allocs:bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

// wantOwnError checks that err, if not nil, does not come from a panic in the host that wazero has recovered.
func wantOwnError(t *testing.T, err error) {
	t.Helper()
	if text := fmt.Sprint(err); strings.Contains(text, "recovered by wazero") || strings.Contains(text, "\n") {
		t.Fatalf("got the error %q", text)
	}
}

// FuzzImports makes a guest call the imports with arbitrary arguments and memory, and return an
// arbitrary result.
func FuzzImports(f *testing.F) {
	const fuel = 2_000_000
	memory := []byte("a/b/#42\n\x00\xff\x00\x00\x00\x00\x00\x00" + onePair + "\x00\x00\x00\x00\x00\x00\x00\x00\x00\x09\x00\x00\x00")
	seedImports(func(kind uint8, program []byte, result uint32) { f.Add(kind, program, memory, result, false) })
	for _, name := range []string{"declare_filter", "declare_method", "declare_hooks", "declare_stable"} {
		f.Add(uint8(0), Join(step(name, 2, 3), step("set", 1, 0, 3)), memory, uint32(0), true)
	}
	chain := plugintest.NewChain(f)
	quiet := map[string]string{"start": expand(nil, 0)}
	loaded, err := Load(f.Context(), scriptedModule(), chain.Host("first", plugins.HostOptions{Settings: quiet}), Options{Fuel: fuel, Instances: 1, Timeout: time.Hour})
	if err != nil {
		f.Fatal(err)
	}
	p, _ := loaded.(*plugin)
	runs := 0
	f.Fuzz(func(t *testing.T, kind uint8, program, memory []byte, result uint32, atStart bool) {
		settings := map[string]string{"memory": string(memory), "start": quiet["start"], "hook": expand(program, result), "a/b": "value"}
		if atStart {
			settings["start"] = settings["hook"]
		}
		runs++
		name := fmt.Sprint(runs) // a new name gives the plugin a new state
		p.host = chain.Host(name, plugins.HostOptions{Settings: settings, MaxState: 200_000})
		if err := chain.Set(plugins.Link{Name: name, Plugin: p}); err != nil {
			t.Fatal(err)
		}
		defer plugintest.Attach(t, chain)()
		p.failure.Store(nil)
		p.empty()

		c, before := plugintest.Call(plugintest.Kind(kind)), allocated()
		if c.Kind&hook.Events != 0 {
			p.Run([]*plugins.Call{c})
		} else {
			plugintest.Ask(chain, c)
		}
		if grown := allocated() - before; grown > 4*maxSteps*memoryEnd {
			t.Errorf("the call allocated %d bytes", grown)
		}
		p.empty() // unmaps the guest, so that any pointer into it would crash
		wantOwnError(t, c.Err)
		if c.Kind&hook.Events == 0 {
			plugintest.CheckAnswer(t, c)
		}
		if len(strings.Clone(c.Verdict.Reason)) > maxReason || len(strings.Clone(c.Verdict.Note)) > maxReason {
			t.Errorf("the reason and the note have %d and %d bytes", len(c.Verdict.Reason), len(c.Verdict.Note))
		}
		for name := range p.host.Counters() {
			value, _ := p.host.Get(name)
			if name == "" || strings.ContainsAny(name, " \n\"{}") || len(slices.Clone(value)) > 200_000 {
				t.Errorf("there is the counter %q, and %d bytes of state under its name", name, len(value))
			}
		}
	})
}

// empty unmaps the only instance, if there is one.
func (p *plugin) empty() {
	if s := p.pool.take(ready, 0); s != nil {
		p.discard(s)
	}
}
