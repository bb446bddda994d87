package wasm

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/tetratelabs/wazero/api"

	"github.com/weirmq/weir/wasm/internal/meter"
)

const (
	exportVersion    = "weir_abi_1"
	exportBuffer     = "weir_buffer"
	exportInitialize = "_initialize"
	exportInit       = "weir_init"
)

// hookExports lists the hooks' export names, in the order of the bits of [hook.Kind]. The last
// export handles all events.
var hookExports = [...]string{
	"weir_authenticate", "weir_authorize_publish", "weir_authorize_subscribe", "weir_authorize_receive", "weir_transform", "weir_event",
}

// signature is a function's type: a letter for each parameter, a colon, and a letter for each
// result. "i" is an i32, and "I" is an i64.
type signature string

func (s signature) types() (params, results []api.ValueType) {
	list := &params
	for _, letter := range s {
		switch letter {
		case ':':
			list = &results
		case 'i':
			*list = append(*list, api.ValueTypeI32)
		case 'I':
			*list = append(*list, api.ValueTypeI64)
		}
	}
	return params, results
}

// check returns an error unless symbol is a function of this type.
func (s signature) check(verb string, symbol meter.Symbol) error {
	params, results := s.types()
	if symbol.Kind == api.ExternTypeFunc && slices.Equal(params, symbol.Params) && slices.Equal(results, symbol.Results) {
		return nil
	}
	found := "a " + api.ExternTypeName(symbol.Kind)
	if symbol.Kind == api.ExternTypeFunc {
		found = typeList(symbol.Params) + " -> " + typeList(symbol.Results)
	}
	return fmt.Errorf("it %s %s as %s, but that must be a function %s -> %s", verb, symbol.Name, found, typeList(params), typeList(results))
}

func typeList(types []api.ValueType) string {
	names := make([]string, len(types))
	for i, t := range types {
		names[i] = api.ValueTypeName(t)
	}
	return "(" + strings.Join(names, ", ") + ")"
}

// exportType returns the type that the ABI requires of an export, or "" if the ABI has no such export.
func exportType(name string) signature {
	switch {
	case name == exportVersion, name == exportInitialize:
		return ":"
	case name == exportInit:
		return ":i"
	case name == exportBuffer, slices.Contains(hookExports[:], name):
		return "i:i"
	}
	return ""
}

// checkFormat checks that binary is a WebAssembly module. It has a specific error for each kind of
// file that is often mistaken for a module.
func checkFormat(binary []byte) error {
	version, isWasm := bytes.CutPrefix(binary, []byte("\x00asm"))
	switch text := bytes.TrimLeft(binary, " \t\r\n\uFEFF"); {
	case len(binary) == 0:
		return errors.New("the file is empty")
	case bytes.HasPrefix(text, []byte("(")), bytes.HasPrefix(text, []byte(";;")):
		return errors.New("it is WebAssembly text (WAT); make a binary of it with wat2wasm")
	case !isWasm || len(version) < 4:
		return errors.New("it is not a WebAssembly module; build it for a wasm32 target")
	case version[2] == 1:
		return errors.New("it is a WebAssembly component; build a core module, for wasip1 or wasm32-unknown-unknown")
	case string(version[:4]) != "\x01\x00\x00\x00":
		return fmt.Errorf("its binary format has the unknown version %x", version[:4])
	}
	return nil
}

// checkModule checks a module against the ABI, before any time is spent on compiling it.
func checkModule(m *meter.Module, memory int64) error {
	if err := checkPresence(m.Exports); err != nil {
		return err
	}
	for _, s := range m.Exports {
		if want := exportType(s.Name); want != "" {
			if err := want.check("exports", s); err != nil {
				return err
			}
		}
	}
	for _, s := range m.Imports {
		if err := checkImport(s); err != nil {
			return err
		}
	}
	if need := int64(m.Pages) * pageSize; need > memory {
		return fmt.Errorf("it starts with %s of memory, and the limit is %s; raise the plugin's memory limit", size(need), size(memory))
	}
	return nil
}

func checkPresence(exports []meter.Symbol) error {
	kinds, version := map[string]api.ExternType{}, ""
	for _, s := range exports {
		kinds[s.Name] = s.Kind
		if number, found := strings.CutPrefix(s.Name, "weir_abi_"); found {
			version = number
		}
	}
	has := func(name string) bool { _, found := kinds[name]; return found }
	switch {
	case has("_start") && !has(exportInitialize):
		return errors.New("it is built as a command (it exports _start) rather than a reactor; " +
			"build it with -buildmode=c-shared in Go, -mexec-model=reactor in C, or as a cdylib in Rust")
	case version == "":
		return errors.New("it is not a Weir plugin: it does not export " + exportVersion)
	case !has(exportVersion):
		return fmt.Errorf("it is built for ABI version %.20q, and this Weir has version 1; use a Weir and an SDK that match", version)
	case kinds["memory"] != api.ExternTypeMemory:
		return errors.New(`it does not export its memory as "memory"`)
	case !has(exportBuffer):
		return errors.New("it does not export " + exportBuffer)
	}
	return nil
}

func checkImport(s meter.Symbol) error {
	functions := hostModules[s.Module]
	if f, found := functions[s.Name]; found {
		return f.signature.check("imports", s)
	}
	advice := "a plugin may import only functions of " + moduleWeir + " and " + moduleWASI
	switch {
	case s.Module == moduleWeir:
		advice = "it may need a newer Weir"
	case s.Module == "gojs":
		advice = "build it with GOOS=wasip1"
	case s.Module == "env" && s.Name == "abort":
		advice = "build AssemblyScript with --use abort="
	}
	return fmt.Errorf("it imports the unknown %s %.200q; %s", api.ExternTypeName(s.Kind), s.Module+"."+s.Name, advice)
}

// unknownExports returns an error for an export that may be a misspelt hook. The error is only
// logged, since the module may have been built for a later release of Weir.
func unknownExports(m *meter.Module) error {
	for _, s := range m.Exports {
		if strings.HasPrefix(s.Name, "weir_") && !strings.HasPrefix(s.Name, "weir_abi_") && exportType(s.Name) == "" {
			return fmt.Errorf("%.100q is not a hook of this version of Weir, and is never called", s.Name)
		}
	}
	return nil
}

func size(n int64) string {
	if n%(1<<20) == 0 {
		return fmt.Sprintf("%d MiB", n>>20)
	}
	return fmt.Sprintf("%d KiB", n>>10)
}
