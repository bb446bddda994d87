package main

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"runtime/debug"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/weirmq/weir/internal/mqtttest"
)

// binary is the weir that the end-to-end tests run.
var binary string

// stripped is the flag for a program without debugging information, as "make dist" builds it. That halves the time to link it.
const stripped = "-ldflags=-s -w"

func TestMain(m *testing.M) {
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
	args := []string{"build", stripped, "-o", binary}
	if raced() {
		args = append(args, "-race")
	}
	if output, err := exec.Command("go", args...).CombinedOutput(); err != nil {
		return fmt.Errorf("build: %w\n%s", err, output)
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

// raced reports whether the tests, and therefore the broker, are built with the race detector.
func raced() bool {
	info, ok := debug.ReadBuildInfo()
	return ok && slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// write replaces a file in one step, makes it executable, and returns its path.
func write(t *testing.T, path, text string) string {
	t.Helper()
	// A process that another test forks now would inherit the open file, and running the file would fail with ETXTBSY.
	syscall.ForkLock.RLock()
	defer syscall.ForkLock.RUnlock()
	must(t, os.WriteFile(path+".new", []byte(text), 0o700))
	must(t, os.Rename(path+".new", path))
	return path
}

// execute runs a program to its end.
func execute(t *testing.T, program string, args ...string) (output string, status int) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), mqtttest.Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Dir = t.TempDir()
	text, err := cmd.CombinedOutput()
	if cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return string(text), cmd.ProcessState.ExitCode()
}

// eachDriver runs a test once for each I/O driver, as parallel subtests that are named after the drivers.
// Every broker that is started within such a subtest runs on that driver.
func eachDriver(t *testing.T, test func(*testing.T)) {
	t.Helper()
	for _, name := range mqtttest.Drivers {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			mqtttest.NeedDriver(t, name)
			test(t)
		})
	}
}

// driverOf returns the driver that eachDriver has chosen for a test, or "" outside eachDriver.
func driverOf(t *testing.T) string {
	for name := range strings.SplitSeq(t.Name(), "/") {
		if slices.Contains(mqtttest.Drivers, name) {
			return name
		}
	}
	return ""
}

var hostsInUse atomic.Uint32

// unusedHost returns a loopback address that no other test has. When a broker there stops, no other test can take its
// port, so the broker can have the port again, and a client that dials it meanwhile cannot reach another test's broker.
func unusedHost() string {
	if runtime.GOOS != "linux" { // only Linux answers on all of 127.0.0.0/8
		return "127.0.0.1"
	}
	n := hostsInUse.Add(1)
	return netip.AddrFrom4([4]byte{127, 1 + byte(n>>16), byte(n >> 8), byte(n)}).String()
}
