package weirtest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
)

// pluginBuilds has a func() error for each plugin's name, which builds the plugin at its first call.
var pluginBuilds sync.Map

// GoPlugin builds a Go plugin once for each name, and returns its path. A name that ends in .wasm gives WebAssembly, and
// any other an executable.
func GoPlugin(t testing.TB, source, name string) string {
	t.Helper()
	path := filepath.Join(filepath.Dir(Binary()), name)
	stored, _ := pluginBuilds.LoadOrStore(name, sync.OnceValue(func() error { return buildPlugin(source, path) }))
	build, _ := stored.(func() error)
	Must(t, build())
	return path
}

// buildPlugin leaves out the debugging information, which halves the time to link.
func buildPlugin(source, path string) error {
	args, env := []string{"build", "-ldflags=-s -w", "-o", path}, append(os.Environ(), "CGO_ENABLED=0")
	if strings.HasSuffix(path, ".wasm") {
		args, env = append(args, "-buildmode=c-shared"), append(env, "GOOS=wasip1", "GOARCH=wasm")
	}
	cmd := exec.Command("go", append(args, source)...)
	cmd.Env = env
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("build %s: %w\n%s", source, err, output)
	}
	return nil
}
