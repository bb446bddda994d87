package meter

import (
	"fmt"

	"github.com/tetratelabs/wazero/api"
)

// rewriter holds the declarations of the sections that have been read so far, and the rewritten sections.
type rewriter struct {
	Module
	sections [sectionDataCount + 1]vector
	// scalars holds the start and data count sections, which are each a single number instead of a vector.
	scalars [sectionDataCount + 1][]byte

	types             []signature
	functions         []uint32 // the type index of each function, imports first
	importedFunctions uint32
	globals           uint32 // the original module's globals, including imported ones
	mutableGlobals    int64
	allLocals         uint64
	allValues         int64 // the values that all calls and branches move

	references map[uint32]uint32 // function → added global
	referenced vector
	blockTypes map[string]uint32 // results → added type
	decoded    []instruction     // reused for each function body
}

type signature struct{ params, results []byte }

func (t signature) values() uint16 { return uint16(len(t.params) + len(t.results)) }

func (w *rewriter) functionCount() uint32 { return uint32(len(w.functions)) }

func (w *rewriter) section(id byte, r *reader) {
	switch id {
	case sectionStart:
		w.scalars[id] = w.functionIndex(r, nil)
	case sectionDataCount:
		w.scalars[id] = appendU32(nil, r.u32())
	default:
		for n := r.count(); n > 0 && r.err == nil; n-- {
			w.sections[id].add(w.entry(id, r)...)
		}
	}
}

// entry reads one entry of a section, and returns the rewritten entry.
func (w *rewriter) entry(id byte, r *reader) []byte {
	mark := r.rest
	switch id {
	case sectionType:
		w.signature(r)
	case sectionImport:
		w.imported(r)
	case sectionFunction:
		w.declare(r)
	case sectionTable:
		return w.table(r)
	case sectionMemory:
		w.Pages, _ = r.limits()
	case sectionGlobal:
		defer func() { w.globals++ }()
		kind, mutable := r.valueType(), r.byte()
		w.mutableGlobals += int64(min(mutable, 1))
		return w.constant(r, []byte{kind, mutable})
	case sectionExport:
		return w.exported(r)
	case sectionElement:
		return w.element(r)
	case sectionCode:
		return w.code(r)
	case sectionData:
		w.data(r)
	}
	return r.since(mark)
}

func (w *rewriter) signature(r *reader) {
	if form := r.byte(); form != typeFunction {
		r.fail(unsupported("the type %#x", form))
	}
	t := signature{r.valueTypes(), r.valueTypes()}
	if max(len(t.params), len(t.results)) > maxParams {
		r.failf("a function has more than %d parameters or results", maxParams)
	}
	w.types = append(w.types, t)
}

// declare reads the type of the next function.
func (w *rewriter) declare(r *reader) signature {
	t := r.index("type", uint32(len(w.types)))
	if r.err != nil {
		return signature{}
	}
	w.functions = append(w.functions, t)
	return w.types[t]
}

func (w *rewriter) imported(r *reader) {
	s := Symbol{Module: string(r.sized()), Name: string(r.sized()), Kind: r.byte()}
	switch s.Kind {
	case api.ExternTypeFunc:
		t := w.declare(r)
		s.Params, s.Results = t.params, t.results
		w.importedFunctions++
	case api.ExternTypeTable:
		r.valueType()
		r.limits()
	case api.ExternTypeMemory:
		r.limits()
	case api.ExternTypeGlobal:
		r.valueType()
		r.byte()
		w.globals++
	default:
		r.fail(unsupported("an import of kind %d", s.Kind))
	}
	if s.Module == ImportModule {
		r.failf("it imports from %q, which is reserved", s.Module)
	}
	w.Imports = append(w.Imports, s)
}

func (w *rewriter) exported(r *reader) []byte {
	mark := r.rest
	s := Symbol{Name: string(r.sized()), Kind: r.byte()}
	out := append([]byte(nil), r.since(mark)...)
	switch s.Kind {
	case api.ExternTypeFunc:
		i := r.index("function", w.functionCount())
		out = appendU32(out, w.newIndex(i))
		if r.err == nil {
			t := w.types[w.functions[i]]
			s.Params, s.Results = t.params, t.results
		}
	case api.ExternTypeGlobal:
		out = appendU32(out, r.index("global", w.globals))
	default:
		out = appendU32(out, r.u32())
	}
	w.Exports = append(w.Exports, s)
	return out
}

// table rewrites a table so that it has a maximum size. A table is stored outside the guest's
// memory, so the memory limit does not cover it.
func (w *rewriter) table(r *reader) []byte {
	kind := r.valueType()
	least, most := r.limits()
	if least > maxElements || w.sections[sectionTable].n == maxTables {
		r.failf("its tables are too large; the limit is %d tables of %d elements", maxTables, maxElements)
	}
	return appendU32(appendU32([]byte{kind, 1}, least), min(most, maxElements))
}

func (w *rewriter) element(r *reader) []byte {
	const notActive, explicit, expressions = 1, 2, 4
	flags := r.index("kind of segment", 8)
	out := appendU32(nil, flags)
	if flags&notActive == 0 {
		if flags&explicit != 0 {
			out = appendU32(out, r.u32())
		}
		out = w.constant(r, out)
	}
	switch {
	case flags&(notActive|explicit) == 0:
	case flags&expressions != 0:
		out = append(out, r.valueType())
	default:
		out = append(out, r.byte())
	}
	n := r.count()
	for out = appendU32(out, n); n > 0 && r.err == nil; n-- {
		if flags&expressions != 0 {
			out = w.constant(r, out)
		} else {
			out = w.functionIndex(r, out)
		}
	}
	return out
}

func (w *rewriter) data(r *reader) {
	const passive, explicit = 1, 2
	flags := r.index("kind of segment", 3)
	if flags == explicit {
		r.u32()
	}
	if flags != passive {
		w.constant(r, nil)
	}
	r.sized()
}

func (w *rewriter) code(r *reader) []byte {
	i := w.importedFunctions + w.sections[sectionCode].n
	if i >= w.functionCount() {
		r.fail(errShort)
		return nil
	}
	body := reader{rest: r.sized()}
	out := w.body(&body, w.types[w.functions[i]])
	if err := body.finish(); err != nil {
		r.fail(fmt.Errorf("function %d: %w", i, err))
	}
	return appendSized(nil, out)
}

// constant copies a constant expression to out.
func (w *rewriter) constant(r *reader, out []byte) []byte {
	switch in := w.instruction(r, 0); in.op {
	case opRefFunc:
		out = appendU32(append(out, opRefFunc), w.newIndex(in.index))
	case opI32Const, opI64Const, opF32Const, opF64Const, opVector, opRefNull, opGlobalGet:
		out = append(out, in.code...)
	default:
		r.fail(unsupported("the instruction %#02x as a constant", in.op))
	}
	if r.byte() != opEnd {
		r.fail(unsupported("a constant of several instructions"))
	}
	return append(out, opEnd)
}

func (w *rewriter) functionIndex(r *reader, out []byte) []byte {
	return appendU32(out, w.newIndex(r.index("function", w.functionCount())))
}

// names returns a name section with as many of the original's function names as can be parsed.
func (w *rewriter) names(original []byte) []byte {
	const functionNames, maxName = 1, 200
	var names vector
	for r := (reader{rest: original}); len(r.rest) > 0; {
		id, list := r.byte(), reader{rest: r.sized()}
		if id != functionNames {
			continue
		}
		for range list.count() {
			if i, name := list.u32(), list.sized(); list.err == nil && i < w.functionCount() {
				names.add(appendSized(appendU32(nil, w.newIndex(i)), printable(name[:min(len(name), maxName)]))...)
			}
		}
	}
	names.add(appendSized(appendU32(nil, w.helper()), []byte(ImportModule))...)
	return appendSized(append(appendSized(nil, []byte("name")), functionNames), names.bytes())
}

// printable replaces the bytes of a name that are not printable ASCII, so that the name can be logged.
func printable(name []byte) []byte {
	out := make([]byte, len(name))
	for i, c := range name {
		out[i] = c
		if c < ' ' || c > '~' {
			out[i] = '?'
		}
	}
	return out
}
