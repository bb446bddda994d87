package meter_test

import (
	"bytes"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"

	"github.com/weirmq/weir/wasm/internal/meter"
	. "github.com/weirmq/weir/wasm/internal/wasmtest"
)

var (
	// reasons matches the errors for which the rewriter may refuse a module that wazero accepts. A
	// damaged section is allowed only for the data count section, which wazero allows to be empty.
	reasons   = regexp.MustCompile(`not part of WebAssembly 2.0|not supported|reserved|limit|more than|too much memory|there is no|too many|out of order|in the data count section`)
	tableGrow = Code{0xFC, 15}
)

func rewriterSeeds(f *testing.F) {
	m, _ := sampler()
	f.Add(m.Bytes(), uint8(3))
	f.Add(bytes.ReplaceAll(m.Bytes(), Join(tableGrow, Code{1}), Join(Drop, Code{0xD1, 0x01})), uint8(3))
	for _, body := range []Code{
		Forever(I32(0), Code{0xFD, 17, 0xFD, 27, 3}, Set(0)),
		Join(Get(0), Call(0)),
		Countdown(0, Get(0), Get(0), Get(0), MemoryFill),
		Join(I32(0, 0), Code{0xFD, 0, 0, 0, 0xFD, 88, 0, 0, 1}),
		Join(I64(1<<40), Code{0x24, 0}), // tries to set the added fuel global
		Join(I64(1<<40), Code{0x24, 1}),
		Join(Call(1), Br(1)),
		Join(I32(1), Return, I32(2)),
	} {
		m := new(Module)
		m.Memory(1)
		m.Func("f", "i:", 1, body)
		f.Add(m.Bytes(), uint8(200))
	}
	for _, description := range []Code{{1, 0x70, 0, 1}, {2, 1, 1, 2}, {3, 0x7E, 1}} {
		m := new(Module)
		m.Add(Imports, Sized(Code("a")), Sized(Code("b")), description)
		m.Add(Globals, Code{0x7E, 1}, I64(1), End)
		m.Add(Exports, Sized(Code("g")), Code{3, 0})
		f.Add(m.Bytes(), uint8(0))
	}
}

// FuzzRewrite rewrites arbitrary bytes. A valid module must either stay valid and compute the same
// results, or be refused for a known reason. Any valid output, even from an invalid module, must
// terminate and must not be able to raise its own fuel or stack balance.
func FuzzRewrite(f *testing.F) {
	rewriterSeeds(f)
	f.Fuzz(func(t *testing.T, binary []byte, argument uint8) {
		m, err := meter.Rewrite(binary)
		if err != nil {
			if !reasons.MatchString(err.Error()) && !hasLargeNumber(binary) && (&meter.Module{Plain: binary}).Validate(t.Context()) == nil {
				t.Fatalf("wazero accepts it, and it is refused with %q", err)
			}
			return
		}
		valid := m.Validate(t.Context()) == nil
		if err := (&meter.Module{Plain: m.Binary}).Validate(t.Context()); err != nil {
			if valid {
				t.Fatalf("the rewritten module is not valid: %v", err)
			}
			return
		}
		config := wazero.NewRuntimeConfigInterpreter()
		metered, err := start(t, config, m.Binary, 100_000)
		if err != nil {
			return
		}
		// Modules that grow a table are not compared, because only the rewritten table has a maximum size.
		var plain *machine
		if valid && !bytes.Contains(m.Plain, tableGrow) {
			if plain, err = start(t, config, m.Plain, 0); err != nil {
				t.Fatalf("only the rewritten module starts: %v", err)
			}
		}
		runExports(t, m, plain, metered, uint64(argument))
	})
}

// hasLargeNumber reports whether the binary may hold a number of more than 14 bits. wazero would
// allocate memory for such a count before reading further.
func hasLargeNumber(binary []byte) bool {
	for i := 1; i < len(binary); i++ {
		if binary[i]&binary[i-1] >= 0x80 {
			return true
		}
	}
	return false
}

func runExports(t *testing.T, m *meter.Module, plain, metered *machine, argument uint64) {
	for _, s := range m.Exports {
		// References are addresses, which differ from run to run.
		if s.Kind != api.ExternTypeFunc || slices.ContainsFunc(Join(s.Params, s.Results), func(kind byte) bool { return kind < 0x7C }) {
			continue
		}
		args := slices.Repeat([]uint64{argument}, len(s.Params))
		got := metered.outcome(s.Name, args...)
		if strings.Contains(got, errSpent.Error()) || strings.Contains(got, "stack overflow") {
			return
		}
		if plain == nil {
			continue
		}
		if want := plain.outcome(s.Name, args...); got != want || !bytes.Equal(metered.memory(), plain.memory()) {
			t.Fatalf("%s = %s, want %s and the same memory", s.Name, got, want)
		}
	}
}

// generator builds a valid function from arbitrary bytes, since mutated binaries are rarely valid.
// The function has one argument and two more locals, returns one number, and counts some of its
// instructions in global 0.
type generator struct {
	choices []byte
	// labels records, for each open block, whether a branch to that block carries a number.
	labels []bool
}

func (a *generator) choose(n int) (choice int) {
	if len(a.choices) > 0 {
		choice, a.choices = int(a.choices[0])%n, a.choices[1:]
	}
	return choice
}

// value returns code for a number that is sometimes 0.
func (a *generator) value() Code {
	return Join(Get(a.choose(3)), Code{0x23, 0}, Add, I32(int32(a.choose(8))), Code{0x71})
}

func (a *generator) block(open Code, carries bool) Code {
	a.labels = append(a.labels, carries)
	defer func() { a.labels = a.labels[:len(a.labels)-1] }()
	return Join(open, a.statements())
}

// branch returns a branch instruction op. All its labels have the same type as the first label that it chooses.
func (a *generator) branch(op byte) Code {
	label := func(depth int) bool { return a.labels[len(a.labels)-1-depth] }
	depth := a.choose(len(a.labels))
	code := Join(a.value(), Code{op}, U32(depth))
	switch op {
	case 0x0C:
		code = Br(depth)
	case 0x0E:
		var targets []Code
		for other := range a.labels {
			if label(other) == label(depth) {
				targets = append(targets, U32(other))
			}
		}
		code = Join(a.value(), Code{op}, Vector(targets...), U32(depth))
	}
	if label(depth) {
		return Join(a.value(), code, Drop)
	}
	return code
}

func (a *generator) statements() (code Code) {
	for {
		var next Code
		switch a.choose(14) {
		case 0:
			return code
		case 1, 2:
			n := 1 + a.choose(4)*a.choose(100)
			next = bytes.Repeat(Join(Code{0x23, 0}, I32(4), Add, Code{0x24, 0}), n)
		case 3:
			next = Join(a.value(), I32(1), Add, Set(a.choose(3)))
		case 4:
			next = Join(a.block(Code{0x02, 0x40}, false), End)
		case 5:
			next = Join(a.block(Code{0x02, 0x7F}, true), a.value(), End, Set(1))
		case 6:
			next = Join(a.block(Code{0x03, 0x40}, false), End)
		case 7:
			next = Join(a.value(), a.block(Code{0x04, 0x40}, false), a.block(Else, false), End)
		case 8:
			next = Join(a.value(), a.block(Code{0x04, 0x40}, false), End)
		case 9:
			next = a.branch(0x0D)
		case 10:
			next = a.branch(byte(0x0C + 2*a.choose(2)))
		case 11:
			next = Join(a.value(), If(a.value(), Return))
		case 12:
			next = Join(a.value(), Call(a.choose(3)), Set(2))
		case 13:
			next = Join(a.value(), Get(0), a.value(), MemoryFill)
		}
		code = append(code, next...)
	}
}

// FuzzControlFlow runs valid modules as native code. No module may be refused, each must compute
// the same result or run out of fuel, and no path may be charged for less than it runs.
func FuzzControlFlow(f *testing.F) {
	for _, seed := range []string{
		"", "\x06\x01\x03\x63\x0a\x00\x00", "\x01\x00\x00\x0c\x00\x07\x00", "\x06\x03\x00\x07\x00\x01\x01\x09\x09\x00\x00\x03\x00\x0d\x00\x07\x01\x07",
		"\x05\x04\x06\x01\x02\x20\x08\x01\x04\x0a\x01\x02\x00\x07\x00\x00\x09\x00\x02\x01\x07\x00\x00\x00\x00\x00\x0b\x00\x01\x00\x03",
		"\x06\x07\x00\x04\x01\x03\x40\x00\x0c\x01\x03\x01\x00\x09\x00\x00\x07\x00\x00\x00\x00\x01\x01\x05\x0c\x00\x03\x02\x00\x00\x00\x01\x03\x50",
	} {
		f.Add([]byte(seed), uint8(5))
	}
	f.Fuzz(func(t *testing.T, choices []byte, argument uint8) {
		m, a := new(Module), generator{choices: choices[:min(len(choices), 200)], labels: []bool{true}}
		m.Memory(1)
		m.Add(Globals, Code{0x7F, 1}, I32(0), End)
		m.Add(Exports, Sized(Code("work")), Code{3, 0})
		for _, name := range []string{"f", "g", "h"} {
			m.Func(name, "i:i", 2, a.statements(), a.value())
		}
		m.Func("settle", ":", 0, Loop()) // calling it reports the fuel balance to the host
		plain, metered := both(t, m)
		metered.limit = 200_000
		got := metered.outcome("f", uint64(argument))
		ended := !strings.Contains(got, errSpent.Error())
		metered.limit = 1 << 62
		metered.outcome("settle")
		work := int64(metered.ExportedGlobal("work").Get())
		if work > metered.spent {
			t.Fatalf("it ran at least %d instructions for %d units", work, metered.spent)
		}
		if !ended {
			return
		}
		if want := plain.outcome("f", uint64(argument)); got != want || work != int64(plain.ExportedGlobal("work").Get()) || !bytes.Equal(metered.memory(), plain.memory()) {
			t.Fatalf("got %s, want %s with the same work and memory", got, want)
		}
	})
}
