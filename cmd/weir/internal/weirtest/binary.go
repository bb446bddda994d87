// Package weirtest lets tests run the real weir binary: it builds the binary and Go plugins, starts brokers, reads
// their logs, connects clients to them, and runs commands.
package weirtest

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strings"
	"sync"
	"testing"
)

// moduleRoot is the checkout, and binary the path of the weir that Main has built from it.
var moduleRoot, binary string

// Main builds weir and runs the tests. Call it from the TestMain of a package whose tests run the binary.
func Main(m *testing.M) {
	if err := buildAndTest(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func buildAndTest(m *testing.M) error {
	dir, err := os.MkdirTemp("", "weir")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	binary = filepath.Join(dir, "weir")
	if err := build(); err != nil {
		return err
	}
	err = os.Setenv("GORACE", "halt_on_error=1 atexit_sleep_ms=0")
	for _, variable := range os.Environ() {
		if name, _, _ := strings.Cut(variable, "="); strings.HasPrefix(name, "WEIR_") {
			err = errors.Join(err, os.Unsetenv(name))
		}
	}
	m.Run()
	return err
}

// build has "go run" copy the program instead of running it. Unlike "go build", "go run" keeps the linked program in the
// build cache, so the next test package or test run need not link it again.
func build() error {
	goMod, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		return fmt.Errorf("find the module: %w", err)
	}
	moduleRoot = filepath.Dir(strings.TrimSpace(string(goMod)))
	args := []string{"run", "-exec", "cp"}
	if RaceEnabled() {
		args = append(args, "-race")
	}
	if output, err := exec.Command("go", append(args, "github.com/weirmq/weir/cmd/weir", binary)...).CombinedOutput(); err != nil {
		return fmt.Errorf("build: %w\n%s", err, output)
	}
	return nil
}

// Binary returns the path of the weir that the tests run.
func Binary() string {
	listSources()
	return binary
}

// listSources reads every source folder once. "go test" cannot see what the binary was built from, but it does note the
// folders that a running test reads. Without this, it would report a cached result after a change to the broker.
var listSources = sync.OnceFunc(func() {
	_ = fs.WalkDir(os.DirFS(moduleRoot), ".", func(path string, entry fs.DirEntry, _ error) error {
		if path != "." && entry.IsDir() && (path[0] == '.' || path == "bin" || path == "dist") {
			return fs.SkipDir
		}
		return nil
	})
})

// RaceEnabled reports whether the tests, and therefore the broker, are built with the race detector.
func RaceEnabled() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}
