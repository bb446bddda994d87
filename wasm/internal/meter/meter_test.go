package meter_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"

	"github.com/weirmq/weir/wasm/internal/meter"
	. "github.com/weirmq/weir/wasm/internal/wasmtest"
)

var errSpent = errors.New("spent")

// machine runs a module. It gives out no fuel in advance, so every fuel check in a rewritten module
// calls the host.
type machine struct {
	api.Module
	// limit and spent are amounts of fuel. longest is the most fuel that was spent between two
	// calls to the host.
	limit, spent, longest int64
}

func start(t testing.TB, config wazero.RuntimeConfig, binary []byte, limit int64) (*machine, error) {
	m := &machine{limit: limit}
	runtime := wazero.NewRuntimeWithConfig(t.Context(), config.WithMemoryLimitPages(16))
	t.Cleanup(func() { runtime.Close(context.WithoutCancel(t.Context())) })
	_, err := runtime.NewHostModuleBuilder(meter.ImportModule).NewFunctionBuilder().WithFunc(func(fuel, stack int64) int64 {
		if fuel > 0 || stack > meter.Stack {
			t.Errorf("the guest has raised a balance: %d of fuel, and %d of stack", fuel, stack)
			panic(errSpent)
		}
		m.spent, m.longest = m.spent-fuel, max(m.longest, -fuel)
		if m.spent > m.limit || stack < 0 {
			panic(errSpent)
		}
		return 0
	}).Export(meter.ImportName).Instantiate(t.Context())
	if err == nil {
		_, err = runtime.NewHostModuleBuilder("host").NewFunctionBuilder().WithFunc(func(n int32) int32 { return 2 * n }).
			Export("double").Instantiate(t.Context())
	}
	if err != nil {
		t.Fatal(err)
	}
	m.Module, err = runtime.InstantiateWithConfig(t.Context(), binary, wazero.NewModuleConfig().WithName("").WithStartFunctions())
	return m, err
}

// both starts a module twice: unchanged, and rewritten.
func both(t *testing.T, m *Module) (plain, metered *machine) {
	t.Helper()
	rewritten, err := meter.Rewrite(m.Bytes())
	if err != nil {
		t.Fatal(err)
	}
	if plain, err = start(t, wazero.NewRuntimeConfig(), m.Bytes(), 0); err != nil {
		t.Fatal(err)
	}
	if metered, err = start(t, wazero.NewRuntimeConfig(), rewritten.Binary, 50_000_000); err != nil {
		t.Fatal(err)
	}
	return plain, metered
}

// outcome describes a call's results, or its trap.
func (m *machine) outcome(name string, args ...uint64) string {
	f := m.ExportedFunction(name)
	results, err := f.Call(context.Background(), args...)
	if err != nil {
		cause, _, _ := strings.Cut(err.Error(), "\n")
		return cause
	}
	at := 0
	for _, kind := range f.Definition().ResultTypes() {
		switch kind {
		case api.ValueTypeI32, api.ValueTypeF32:
			results[at] = uint64(uint32(results[at]))
		case 0x7B: // v128
			at++
		}
		at++
	}
	return fmt.Sprint(results)
}

// memory returns the exported memory, if there is one.
func (m *machine) memory() (content []byte) {
	if memory := m.ExportedMemory("memory"); memory != nil {
		content, _ = memory.Read(0, memory.Size())
	}
	return content
}

func compare(t *testing.T, plain, metered *machine, name string, args ...uint64) {
	t.Helper()
	if want, got := plain.outcome(name, args...), metered.outcome(name, args...); got != want {
		t.Fatalf("%s%x = %s, want %s", name, args, got, want)
	}
	if !bytes.Equal(metered.memory(), plain.memory()) {
		t.Fatalf("%s%x leaves a different memory", name, args)
	}
}

// sampler returns a module with every kind of section and segment, and every control, variable,
// table and bulk instruction. Its functions take one parameter.
func sampler() (m *Module, names []string) {
	m = new(Module)
	double := m.Import("host", "double", "i:i")
	m.Memory(1)
	unary, pair := U32(m.Type("i:i")), U32(m.Type("i:ii"))
	m.Add(Tables, Code{0x70, 0, 8})
	m.Add(Tables, Code{0x70, 1, 4, 6})
	m.Add(Globals, Code{0x7F, 1}, I32(5), End)
	add := func(name, signature string, body ...Code) {
		names = append(names, name)
		m.Func(name, signature, 2, body...)
	}
	fib := m.Next()
	add("fib", "i:i", Get(0), I32(2), Code{0x49}, If(Get(0), Return), Get(0), I32(1), Sub, Call(fib), Get(0), I32(2), Sub, Call(fib), Add)
	ref := func(f int) Code { return Join(Code{0xD2}, U32(f)) }
	indirect := func(table byte) Code { return Join(Code{0x11}, unary, Code{table}) }
	m.Add(Globals, Code{0x70, 0}, ref(fib), End)
	indexes, expressions := Vector(U32(double), U32(fib)), Vector(Join(ref(fib), End), Join(Code{0xD0, 0x70}, End))
	m.Add(Elements, Code{0}, I32(0), End, indexes)
	m.Add(Elements, Code{1, 0}, indexes)
	m.Add(Elements, Code{2, 1}, I32(0), End, Code{0}, indexes)
	m.Add(Elements, Code{3, 0}, indexes)
	m.Add(Elements, Code{4}, I32(2), End, expressions)
	m.Add(Elements, Code{5, 0x70}, expressions)
	m.Add(Elements, Code{6, 1}, I32(2), End, Code{0x70}, expressions)
	m.Add(Elements, Code{7, 0x70}, expressions)
	m.Add(Data, Code{1}, Sized(Code("passive")))
	m.Add(Data, Code{2, 0}, I32(9), End, Sized(Code("explicit")))
	m.Text(0, "active")
	m.Start = U32(m.Func("start", ":", 0, I32(7), Call(fib), Code{0x24, 0}))

	add("global", "i:i", Code{0x23, 0}, Get(0), Add, Code{0x22, 1, 0x24, 0}, Get(1))
	add("switch", "i:i", Block(Block(Block(Get(0), Code{0x0E, 2, 0, 1, 2}), I32(10), Return), I32(3), Call(fib), Br(1)), Code{0x01}, I32(30))
	add("leave by table", "i:i", I32(6), Call(fib), Get(0), Code{0x0E, 1, 0, 0}, Unreachable, Loop())
	add("else", "i:i", Get(0), Code{0x04, 0x7F}, I32(4), Call(double), Else, I64(-1<<62), Code{0xA7}, End)
	add("two results", "i:iI", Get(0), Call(fib), I64(1), Get(0), BrIf(0), Drop, I64(2), Return)
	add("block parameters", "i:ii", Get(0), Code{0x03}, pair, Call(fib), I32(1), End)
	add("loop", "i:i", Get(0), I32(1), Add, Set(0), Countdown(0, Get(1), Get(0), Add, Set(1)), Get(1))
	add("select", "i:fF", Code{0x43, 1, 0x10, 0x0B, 3, 0x43, 2, 2, 2, 2}, Get(0), Code{0x1B},
		Code{0x44, 1, 2, 3, 4, 0x10, 0x0B, 7, 8, 0x44, 8, 7, 6, 5, 4, 3, 2, 1}, Get(0), Code{0x1C, 1, 0x7C})
	add("indirect", "i:i", I32(9), Get(0), indirect(0))
	add("second table", "i:i", I32(9), Get(0), indirect(1))
	add("table.set", "i:ii", I32(7), ref(double), Code{0x26, 0}, I32(3), I32(7), indirect(0), Get(0), Code{0x25, 0, 0xD1})
	add("table.grow", "i:ii", Code{0x23, 1}, Get(0), Code{0xFC, 15, 1, 0xFC, 16, 1})
	add("table.fill", "i:i", I32(4), ref(fib), Get(0), Code{0xFC, 17, 0}, I32(8, 5), indirect(0))
	add("table.copy", "i:i", I32(4, 0), Get(0), Code{0xFC, 14, 0, 1}, I32(8, 4), indirect(0))
	add("table.init", "i:i", I32(5, 0), Get(0), Code{0xFC, 12, 1, 0}, I32(8, 6), indirect(0))
	add("memory.init", "i:", I32(40, 0), Get(0), Code{0xFC, 8, 0, 0})
	add("memory.copy", "i:", I32(65530, 0), Get(0), MemoryCopy)
	add("memory.fill", "i:", I32(60), Get(0), Get(0), MemoryFill)
	add("memory.grow", "i:ii", Get(0), MemoryGrow, Code{0x3F, 0})
	add("drop", "i:", Get(0), I32(2), Code{0x4B}, If(Code{0xFC, 9, 0, 0xFC, 13, 1}))
	add("unreachable", "i:", Get(0), If(Unreachable))
	return m, names
}

func TestSameResults(t *testing.T) {
	m, names := sampler()
	plain, metered := both(t, m)
	for _, n := range []uint64{0, 1, 2, 3, 7, 15, 1} {
		for _, name := range names {
			compare(t, plain, metered, name, n)
		}
	}
}

func TestFuelFollowsWork(t *testing.T) {
	const rounds = 1000
	work := bytes.Repeat(Join(Get(1), I32(3), Add, Set(1)), 1000)
	branchy := bytes.Repeat(Block(Get(0), Eqz, BrIf(0), Get(1), Set(1)), 800)
	for name, c := range map[string]struct {
		round       Code
		least, most int64
	}{
		"empty":         {nil, 6, 25},
		"straight":      {work, 4000, 4200},
		"branchy":       {branchy, 4000, 8000},
		"taken":         {Join(I32(1), If(work)), 4000, 4200},
		"skipped":       {Join(I32(0), If(work)), 8, 150},
		"jumped over":   {Block(Br(0), work), 7, 40},
		"after a merge": {Join(I32(0), If(work, Else), work), 4000, 4300},
		"in a leaf":     {Call(0), 4000, 4200},
		"by length":     {Join(I32(0, 0, 60000), MemoryFill), 30000, 30100},
	} {
		t.Run(name, func(t *testing.T) {
			m := new(Module)
			m.Memory(1)
			m.Func("leaf", ":", 2, work)
			m.Func("f", "i:", 1, Countdown(0, c.round), Loop())
			_, metered := both(t, m)
			metered.outcome("f", rounds)
			if each := metered.spent / rounds; each < c.least || each > c.most {
				t.Errorf("a round costs %d, want %d to %d", each, c.least, c.most)
			}
			if name != "by length" && metered.longest > 2500 {
				t.Errorf("%d units ran without a check", metered.longest)
			}
		})
	}
}

func TestStackIsGivenBack(t *testing.T) {
	for name, exit := range map[string]Code{"end": nil, "return": Block(Return), "br": Block(Br(1)), "br_table": Join(I32(0), Code{0x0E, 0, 0})} {
		m := new(Module)
		m.Memory(1)
		leaf := m.Func("leaf", ":", 0)
		large := m.Func("large", ":", 40_000, Call(leaf), exit)
		m.Func("f", "i:", 0, Countdown(0, Call(large)))
		if _, metered := both(t, m); metered.outcome("f", 100) != "[]" {
			t.Errorf("a function that leaves by %s keeps its frame", name)
		}
	}
}

func TestRefuses(t *testing.T) {
	with := func(locals int, body ...Code) []byte {
		m := new(Module)
		m.Memory(1)
		m.Func("f", ":", locals, body...)
		return m.Bytes()
	}
	entry := func(section int, entry ...Code) []byte {
		m := new(Module)
		m.Add(section, entry...)
		return m.Bytes()
	}
	empty, reserved := Code("\x00asm\x01\x00\x00\x00"), new(Module)
	reserved.Import(meter.ImportModule, meter.ImportName, "II:I")
	for _, c := range []struct {
		want   string
		binary []byte
	}{
		{"no global 0", with(0, I64(1<<40), Code{0x24, 0})},
		{"no global 0", entry(Exports, Sized(Code("fuel")), Code{3, 0})},
		{"no function 1", with(0, Call(1))},
		{"no local 0", with(0, I32(0), Set(0))},
		{"no label 1", with(0, Call(0), Br(1))},
		{"reserved", reserved.Bytes()},
		{"instruction 0x12", with(0, Code{0x12, 0})},
		{"instruction 0x06", with(0, Code{0x06, 0x40}, End)},
		{"instruction 0xfe", with(0, Code{0xFE, 3, 0})},
		{"instruction 0xfc 18", with(0, Code{0xFC, 18})},
		{"instruction 0xfd 256", with(0, Code{0xFD, 0x80, 2})},
		{"pads", with(0, Code{0xFD, 0x8C, 0}, make(Code, 16), Drop)},
		{"second memory", with(0, I32(0), Code{0x28, 0x42, 1, 0}, Drop)},
		{"shared", entry(Memories, Code{3, 1, 1})},
		{"too many locals", with(1 << 31)},
		{"tables are too large", entry(Tables, Code{0x70, 0}, U32(1<<26))},
		{"cut short", Join(empty, Code{Types}, Sized(U32(1<<32-1)))},
		{"cut short", with(0)[:30]},
		{"out of order", Join(empty, Code{2, 1, 0, 1, 1, 0})},
		{"section of type 13", Join(empty, Code{13, 0})},
		{"i32.add", with(0, Add)},
	} {
		m, err := meter.Rewrite(c.binary)
		if err == nil {
			err = m.Validate(t.Context())
		}
		if err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}

// TestRefusesWhatTheCompilerCannotHold uses small modules, each of which wazero would need
// gigabytes to compile.
func TestRefusesWhatTheCompilerCannotHold(t *testing.T) {
	wide := strings.Repeat("i", 1000)
	// each adds functions that start with a thousand values on the stack. body builds each
	// function's code from pass, a function that takes and returns those values.
	each := func(functions int, body func(pass int) Code) func(*Module) {
		return func(m *Module) {
			source, pass := m.Func("source", ":"+wide, 0, Unreachable), m.Func("pass", wide+":"+wide, 0, Unreachable)
			for i := range functions {
				m.Func(fmt.Sprint(i), ":"+wide, 0, Call(source), body(pass))
			}
		}
	}
	repeat := func(globals, n int, code ...Code) func(*Module) {
		return func(m *Module) {
			for range globals {
				m.Add(Globals, Code{0x7F, 1}, I32(0), End)
			}
			m.Func("f", ":", 0, bytes.Repeat(Join(code...), n))
		}
	}
	for name, build := range map[string]func(*Module){
		"calls and globals": repeat(5000, 5000, Call(0)),
		"loops and globals": repeat(5000, 5000, Loop()),
		"loads":             repeat(0, 400_000, I32(0), Load32, Drop),
		"fills":             repeat(0, 50_000, I32(0, 0, 0), MemoryFill),
		"wide calls":        each(1, func(pass int) Code { return bytes.Repeat(Call(pass), 3000) }),
		"wide branches":     each(1, func(int) Code { return Join(I32(0), Code{0x0E}, U32(40_000), make(Code, 40_001)) }),
		"wide in all":       each(100, func(pass int) Code { return bytes.Repeat(Call(pass), 500) }),
	} {
		m := new(Module)
		m.Memory(1)
		build(m)
		if _, err := meter.Rewrite(m.Bytes()); err == nil || !strings.Contains(err.Error(), "too much memory to compile") {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
