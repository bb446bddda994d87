//go:build toolchains

package wasm

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/weirmq/weir/sdk/go/hook"
)

// build runs a compiler, with the name of its output as the last argument.
func build(t testing.TB, command ...string) []byte {
	path := filepath.Join(t.TempDir(), "plugin.wasm")
	if output, err := exec.Command(command[0], append(command[1:], "-o", path)...).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v: %s", command[0], err, output)
	}
	binary, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return binary
}

func TestPluginWithNoSDK(t *testing.T) {
	r := load(t, build(t, "wat2wasm", "testdata/prefix.wat"), Options{})
	denial := hook.Deny("outside the prefix").WithCode(hook.CodeNotAuthorized)
	for topic, want := range map[string]hook.Verdict{"user/a": hook.Allow(), "user/": hook.Allow(), "user": denial, "usher/a": denial} {
		if c := newCall(hook.AuthorizePublish, topic); !r.Try(c) || c.Err != nil || c.Verdict != want {
			t.Errorf("%s: got %v and the error %v, want %v", topic, c.Verdict, c.Err, want)
		}
	}

	source, err := os.ReadFile("testdata/prefix.wat")
	if page, _ := os.ReadFile("../docs/plugin-abi.md"); err != nil || !strings.Contains(string(page), string(source)) {
		t.Errorf("docs/plugin-abi.md does not show testdata/prefix.wat as it is (%v)", err)
	}
}

func TestCompatBinaryIsItsText(t *testing.T) {
	if binary, err := os.ReadFile("testdata/compat/abi1.wasm"); err != nil || !bytes.Equal(binary, build(t, "wat2wasm", "testdata/compat/abi1.wat")) {
		t.Errorf("abi1.wasm is not what wat2wasm makes of abi1.wat (%v)", err)
	}
}

// TestWASISignatures compares the host's WASI functions with the declarations of wasi-libc.
func TestWASISignatures(t *testing.T) {
	source := `#include <stdio.h>
#include <wasi/api.h>
#define EXPORT(name) __attribute__((export_name(#name)))
static int buffer[1024];
void *volatile sink;
EXPORT(weir_abi_1) void version(void) {}
EXPORT(weir_buffer) int *get_buffer(int size) { return buffer; }
EXPORT(weir_authorize_publish) int publish(void *frame) { printf("hello %d\n", 42); return fopen("/plugin.wasm", "r") ? 2 : 1; }
EXPORT(all) void all(void) {
`
	for name := range wasiFunctions {
		if name != "proc_raise" { // wasi-libc no longer declares it
			source += "sink = __wasi_" + name + ";\n"
		}
	}
	path := filepath.Join(t.TempDir(), "plugin.c")
	if err := os.WriteFile(path, []byte(source+"}\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	r := load(t, build(t, "clang", "--target=wasm32-wasi", "-mexec-model=reactor", "-O2", path), Options{})
	wantDecision(t, r.do(newCall(hook.AuthorizePublish, "a")), hook.Allowed)
	if log := r.logged(); !strings.Contains(log, "hello 42") {
		t.Errorf("the log is %q", log)
	}
}
