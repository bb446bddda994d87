// Package wasmtest assembles WebAssembly modules, so that tests need no toolchain and no binaries.
package wasmtest

import (
	"encoding/binary"
	"slices"
	"strings"
)

// Code is a series of instructions, or any other piece of a module.
type Code = []byte

// Join concatenates code.
func Join(parts ...Code) Code { return slices.Concat(parts...) }

// U32 encodes a count or an index.
func U32(n int) Code { return binary.AppendUvarint(nil, uint64(n)) }

func signed(n int64) (b Code) {
	for ; n < -0x40 || n >= 0x40; n >>= 7 {
		b = append(b, byte(n)|0x80)
	}
	return append(b, byte(n)&0x7F)
}

// Sized prefixes content with its length.
func Sized(content Code) Code { return Join(U32(len(content)), content) }

// Vector prefixes entries with their count.
func Vector(entries ...Code) Code { return Join(U32(len(entries)), Join(entries...)) }

// Instructions without operands.
var (
	Unreachable = Code{0x00}
	Else        = Code{0x05}
	End         = Code{0x0B}
	Return      = Code{0x0F}
	Drop        = Code{0x1A}
	Load32      = Code{0x28, 2, 0}
	Store32     = Code{0x36, 2, 0}
	Store64     = Code{0x37, 3, 0}
	MemoryGrow  = Code{0x40, 0}
	Eqz         = Code{0x45}
	Add         = Code{0x6A}
	Sub         = Code{0x6B}
	Extend      = Code{0xAC}
	MemoryCopy  = Code{0xFC, 10, 0, 0}
	MemoryFill  = Code{0xFC, 11, 0}
)

// I32 pushes constants.
func I32(values ...int32) (c Code) {
	for _, v := range values {
		c = Join(c, Code{0x41}, signed(int64(v)))
	}
	return c
}

// I64 pushes a constant.
func I64(value int64) Code { return Join(Code{0x42}, signed(value)) }

// Get is local.get.
func Get(local int) Code { return Join(Code{0x20}, U32(local)) }

// Set is local.set.
func Set(local int) Code { return Join(Code{0x21}, U32(local)) }

// Call calls a function.
func Call(function int) Code { return Join(Code{0x10}, U32(function)) }

// Br branches to a label.
func Br(label int) Code { return Join(Code{0x0C}, U32(label)) }

// BrIf branches to a label, if the operand is not 0.
func BrIf(label int) Code { return Join(Code{0x0D}, U32(label)) }

// Block is a block without results.
func Block(body ...Code) Code { return Join(Code{0x02, 0x40}, Join(body...), End) }

// Loop is a loop without results.
func Loop(body ...Code) Code { return Join(Code{0x03, 0x40}, Join(body...), End) }

// If is an if without results.
func If(body ...Code) Code { return Join(Code{0x04, 0x40}, Join(body...), End) }

// Forever repeats its body without end.
func Forever(body ...Code) Code { return Loop(Join(body...), Br(0)) }

// Countdown repeats its body and decrements a local, until the local is 0.
func Countdown(local int, body ...Code) Code {
	return Loop(Join(body...), Get(local), I32(1), Sub, Set(local), Get(local), BrIf(0))
}

// The sections that tests add entries to.
const (
	Types = iota + 1
	Imports
	functions
	Tables
	Memories
	Globals
	Exports
	start
	Elements
	bodies
	Data
	dataCount
)

// Module is a module under construction. Add all imports before any function.
type Module struct {
	// Start is the content of the start section, if any.
	Start    Code
	sections [dataCount][]Code
	names    []Code
}

// Add appends an entry to a section, and returns its position.
func (m *Module) Add(section int, entry ...Code) int {
	m.sections[section] = append(m.sections[section], Join(entry...))
	return len(m.sections[section]) - 1
}

var letters = strings.NewReplacer("i", "\x7F", "I", "\x7E", "f", "\x7D", "F", "\x7C", "v", "\x7B")

// Type adds a signature such as "iI:v": parameters, a colon and results. The letters i, I, f, F and v
// stand for i32, i64, f32, f64 and v128.
func (m *Module) Type(signature string) int {
	params, results, _ := strings.Cut(letters.Replace(signature), ":")
	return m.Add(Types, Code{0x60}, Sized(Code(params)), Sized(Code(results)))
}

// Import adds an imported function, and returns its index.
func (m *Module) Import(module, name, signature string) int {
	return m.Add(Imports, Sized(Code(module)), Sized(Code(name)), Code{0}, U32(m.Type(signature)))
}

// Next returns the index that the next function will have.
func (m *Module) Next() int { return len(m.sections[Imports]) + len(m.sections[functions]) }

// Func adds an exported function, and returns its index. locals is the number of i32 locals besides
// the parameters.
func (m *Module) Func(name, signature string, locals int, body ...Code) int {
	index := m.Next()
	m.Add(functions, U32(m.Type(signature)))
	m.Add(bodies, Sized(Join(Vector(Join(U32(locals), Code{0x7F})), Join(body...), End)))
	m.Add(Exports, Sized(Code(name)), Code{0}, U32(index))
	m.names = append(m.names, Join(U32(index), Sized(Code(name))))
	return index
}

// Memory adds the memory, and exports it.
func (m *Module) Memory(pages int) {
	m.Add(Memories, Code{0}, U32(pages))
	m.Add(Exports, Sized(Code("memory")), Code{2, 0})
}

// Text puts text at an address, and returns code that pushes the address and the length.
func (m *Module) Text(address int32, text string) Code {
	m.Add(Data, Code{0}, I32(address), End, Sized(Code(text)))
	return I32(address, int32(len(text)))
}

// Bytes returns the binary.
func (m *Module) Bytes() []byte {
	out := Code("\x00asm\x01\x00\x00\x00")
	section := func(id byte, content Code) { out = Join(out, Code{id}, Sized(content)) }
	for id, entries := range m.sections {
		if id == start && m.Start != nil {
			section(start, m.Start)
		}
		if id == bodies {
			section(dataCount, U32(len(m.sections[Data])))
		}
		if len(entries) > 0 {
			section(byte(id), Vector(entries...))
		}
	}
	section(0, Join(Sized(Code("name")), Code{1}, Sized(Vector(m.names...))))
	return out
}
