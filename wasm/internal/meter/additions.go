package meter

import "github.com/tetratelabs/wazero/api"

// The rewriter adds its types, globals and functions at the end of their index spaces, so existing
// indexes stay valid. The exception is the added import: imports come first, so it shifts every
// function that the module defines by one.

// newIndex returns a function's index in the rewritten module.
func (w *rewriter) newIndex(function uint32) uint32 {
	if function < w.importedFunctions {
		return function
	}
	return function + 1
}

// helper returns the index of an added function that calls the refuel import. Calling it keeps the
// code of each check short.
func (w *rewriter) helper() uint32 { return w.functionCount() + 1 }

func (w *rewriter) fuel() uint32  { return w.globals }
func (w *rewriter) stack() uint32 { return w.globals + 1 }

// reference returns the index of an added global that holds a reference to a function. The global
// replaces ref.func, because wazero allocates memory each time that ref.func runs, and keeps it
// until the instance is closed.
func (w *rewriter) reference(function uint32) uint32 {
	global, found := w.references[function]
	if !found {
		entry := appendU32([]byte{typeFuncRef, 0, opRefFunc}, w.newIndex(function))
		global = w.stack() + 1 + w.referenced.add(append(entry, opEnd)...)
		w.references[function] = global
	}
	return global
}

// resultType returns the type of a block with the results of t.
func (w *rewriter) resultType(t signature) []byte {
	switch len(t.results) {
	case 0:
		return []byte{typeNone}
	case 1:
		return t.results
	}
	index, found := w.blockTypes[string(t.results)]
	if !found {
		index = w.sections[sectionType].add(appendSized([]byte{typeFunction, 0}, t.results)...)
		w.blockTypes[string(t.results)] = index
	}
	return appendPositive(nil, int(index))
}

func (w *rewriter) addMeter() {
	types, globals := &w.sections[sectionType], &w.sections[sectionGlobal]

	refuel := append(appendSized(appendSized(nil, []byte(ImportModule)), []byte(ImportName)), api.ExternTypeFunc)
	w.sections[sectionImport].add(appendU32(refuel, types.add(typeFunction, 2, typeI64, typeI64, 1, typeI64))...)

	globals.add(typeI64, 1, opI64Const, 0, opEnd)
	globals.add(append(appendPositive([]byte{typeI64, 1, opI64Const}, Stack), opEnd)...)
	globals.n, globals.entries = globals.n+w.referenced.n, append(globals.entries, w.referenced.entries...)

	helper := function{out: []byte{0}}
	helper.op(opGlobalGet, w.fuel())
	helper.op(opGlobalGet, w.stack())
	helper.op(opCall, w.importedFunctions)
	helper.op(opGlobalSet, w.fuel())
	w.sections[sectionFunction].add(appendU32(nil, types.add(typeFunction, 0, 0))...)
	w.sections[sectionCode].add(appendSized(nil, append(helper.out, opEnd))...)
}

func (w *rewriter) assemble(names []byte) []byte {
	w.addMeter()
	out := []byte(header)
	for _, id := range sectionOrder {
		if v := &w.sections[id]; v.n > 0 {
			out = appendSized(append(out, id), v.bytes())
		} else if w.scalars[id] != nil {
			out = appendSized(append(out, id), w.scalars[id])
		}
	}
	return appendSized(append(out, sectionCustom), w.names(names))
}
