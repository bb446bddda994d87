package meter_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/tetratelabs/wazero"

	"github.com/weirmq/weir/wasm/internal/meter"
	. "github.com/weirmq/weir/wasm/internal/wasmtest"
)

// family is a range of opcodes, with the signatures and immediates that each of them might have.
type family struct {
	prefix          Code
	first, last     int
	params, results []string
	// immediates is sorted by length, so that the end of a longer candidate is not mistaken for a
	// further instruction.
	immediates []Code
}

var (
	scalars = []string{"i", "I", "f", "F"}
	// The offset equals the opcode of call, so a decoder that has lost its position would rewrite it.
	memoryOperand = Code{0, 0x10}
	families      = []family{
		{nil, 0x28, 0x3E, []string{"i", "ii", "iI", "if", "iF"}, append(scalars, ""), []Code{memoryOperand}},
		{nil, 0x45, 0xC4, append(scalars, "ii", "II", "ff", "FF"), scalars, []Code{nil}},
		{Code{0xFC}, 0, 7, scalars, scalars, []Code{nil}},
		{
			Code{0xFD},
			0, 255,
			[]string{"vv", "v", "vvv", "vi", "vI", "vf", "vF", "iv", "i", "I", "f", "F", ""},
			[]string{"v", "i", "I", "f", "F", ""},
			[]Code{nil, {1}, memoryOperand, Join(memoryOperand, Code{1}), bytes.Repeat(Code{0x10, 0x0B}, 8)},
		},
	}
)

func operands(signature string) (c Code) {
	for i := range strings.Index(signature, ":") {
		c = Join(c, Get(i))
	}
	return c
}

// discover uses wazero's validator to find an opcode's signature and immediates, so that the test
// shares no table with the rewriter. It returns "" if there is no such instruction.
func (f *family) discover(t *testing.T, runtime wazero.Runtime, opcode Code) (signature string, code Code) {
	valid := func() (ok bool) {
		defer func() { ok = recover() == nil && ok }() // wazero panics on some truncated instructions
		m := new(Module)
		m.Memory(1)
		m.Func("f", signature, 0, operands(signature), code)
		_, err := runtime.CompileModule(t.Context(), m.Bytes())
		return err == nil
	}
	for _, immediate := range f.immediates {
		for _, result := range f.results {
			for _, params := range f.params {
				signature, code = params+":"+result, Join(opcode, immediate)
				if valid() {
					return signature, code
				}
			}
		}
	}
	return "", nil
}

// TestEveryOpcode runs each numeric, memory and SIMD instruction, between a loop and a call.
func TestEveryOpcode(t *testing.T) {
	runtime := wazero.NewRuntimeWithConfig(t.Context(), wazero.NewRuntimeConfigInterpreter())
	defer runtime.Close(t.Context())
	m, words := new(Module), map[string]int{}
	m.Memory(1)
	m.Text(0, strings.Repeat("\x01\xFEsome\x80bytes\x7F", 30))
	leaf := m.Func("leaf", ":", 0)
	for _, f := range families {
		for op := f.first; op <= f.last; op++ {
			opcode := Code{byte(op)}
			if f.prefix != nil {
				opcode = Join(f.prefix, U32(op))
			}
			signature, code := f.discover(t, runtime, opcode)
			if signature == "" {
				unknown := new(Module)
				unknown.Func("f", ":", 0, opcode)
				if _, err := meter.Rewrite(unknown.Bytes()); err == nil {
					t.Errorf("the unassigned opcode %x is accepted", opcode)
				}
				continue
			}
			name := fmt.Sprintf("%x", opcode)
			params, _, _ := strings.Cut(signature, ":")
			words[name] = len(params) + strings.Count(params, "v")
			m.Func(name, signature, 0, Loop(), operands(signature), code, Call(leaf))
		}
	}
	if want := 23 + 128 + 8 + 236; len(words) != want {
		t.Errorf("found %d instructions, want %d", len(words), want)
	}

	plain, metered := both(t, m)
	random := rand.New(rand.NewPCG(1, 2))
	for name, n := range words {
		for _, mask := range []uint64{0, 0xFF, 0xFF, 0x407F_FFFF_42FF_FFFF, 0x407F_FFFF_42FF_FFFF, 1<<64 - 1, 1<<64 - 1} {
			args := make([]uint64, n)
			for i := range args {
				args[i] = random.Uint64() & mask
			}
			metered.spent = 0
			compare(t, plain, metered, name, args...)
		}
	}
}
