// Package meter rewrites a WebAssembly 2.0 module so that the host can limit its work and its stack.
//
// The rewritten module counts fuel and stack bytes down in two globals. When either is below zero,
// the module calls an added import, which refills the fuel or traps. That call also lets Go preempt
// the goroutine, which the garbage collector cannot stop while it runs wazero's native code.
package meter

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/tetratelabs/wazero"
	"github.com/tetratelabs/wazero/api"
)

// The added import has the type (fuel, stack i64) → i64. It receives both balances, and returns the
// new balance of fuel. The fuel starts at 0.
const (
	ImportModule = "weir.meter"
	ImportName   = "refuel"
)

// Features is the set of WebAssembly features that a module may use.
const Features = api.CoreFeaturesV2

// Stack is the number of bytes of stack that a guest's calls may use.
const Stack = 8 << 20

// A few bytes in a module can declare huge numbers of these items. The limits protect the host's memory.
const (
	maxLocals    = 50_000
	maxAllLocals = 10_000_000
	maxParams    = 1000
	maxTables    = 16
	maxElements  = 1 << 18
)

// Module is a rewritten module, together with the declarations of the original.
type Module struct {
	// Binary is the rewritten module. It must not be run until Validate has succeeded.
	Binary []byte
	// Plain is the original module without its custom sections.
	Plain            []byte
	Imports, Exports []Symbol
	// Pages is the initial size of the memory that the module defines.
	Pages uint32
}

// Symbol is an import or an export.
type Symbol struct {
	Module, Name string
	Kind         api.ExternType
	// Params and Results are set only for a function.
	Params, Results []api.ValueType
}

const header = "\x00asm\x01\x00\x00\x00"

const (
	sectionCustom = iota
	sectionType
	sectionImport
	sectionFunction
	sectionTable
	sectionMemory
	sectionGlobal
	sectionExport
	sectionStart
	sectionElement
	sectionCode
	sectionData
	sectionDataCount
)

var (
	sectionOrder = []byte{1, 2, 3, 4, 5, 6, 7, 8, 9, sectionDataCount, 10, 11}
	sectionNames = [...]string{
		"custom", "type", "import", "function", "table", "memory", "global", "export", "start", "element", "code", "data", "data count",
	}
)

// Rewrite adds metering to a module. It is safe to call with arbitrary bytes. From the custom
// sections it keeps only the function names, since debugging information would no longer match the code.
func Rewrite(binary []byte) (*Module, error) {
	if !bytes.HasPrefix(binary, []byte(header)) {
		return nil, errors.New("it has no WebAssembly header")
	}
	w := &rewriter{references: map[uint32]uint32{}, blockTypes: map[string]uint32{}}
	w.Plain = []byte(header)
	var names []byte
	r := reader{rest: binary[len(header):]}
	for ahead := sectionOrder; len(r.rest) > 0; {
		mark := r.rest
		id, section := r.byte(), reader{rest: r.sized()}
		switch at := slices.Index(ahead, id); {
		case r.err != nil:
		case id == sectionCustom:
			if string(section.sized()) == "name" {
				names = section.rest
			}
		case id > sectionDataCount:
			return nil, unsupported("a section of type %d", id)
		case at < 0:
			return nil, fmt.Errorf("its %s section is out of order", sectionNames[id])
		default:
			ahead, w.Plain = ahead[at+1:], append(w.Plain, r.since(mark)...)
			w.section(id, &section)
			if section.finish() != nil {
				return nil, fmt.Errorf("in the %s section: %w", sectionNames[id], section.err)
			}
		}
	}
	if r.err != nil {
		return nil, r.err
	}
	if w.sections[sectionCode].n != w.sections[sectionFunction].n {
		return nil, errShort
	}
	w.Binary = w.assemble(names)
	return new(w.Module), nil
}

// Validate checks the original module, because an invalid module could become valid by being rewritten.
func (m *Module) Validate(ctx context.Context) (err error) {
	defer func() {
		if cause := recover(); cause != nil {
			err = fmt.Errorf("wazero cannot read it: %v", cause)
		}
	}()
	// wazero can validate a module only by compiling it, and its interpreter compiles fastest.
	runtime := wazero.NewRuntimeWithConfig(ctx, wazero.NewRuntimeConfigInterpreter().WithCoreFeatures(Features))
	defer runtime.Close(ctx)
	_, err = runtime.CompileModule(ctx, m.Plain)
	return err
}
