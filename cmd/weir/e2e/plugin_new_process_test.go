//go:build toolchains

package e2e

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
)

// This test is not in package sdk, because only a real weir binary knows the versions of the modules that it links. It
// has the build tag because it downloads modules.
func TestPluginNewBuildsAProcess(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	if output, status := Execute(t, Binary(), "plugin", "new", "--lang", "go", dir); status != 0 {
		t.Fatal(output)
	}
	build := exec.CommandContext(t.Context(), "make", "-C", dir, "process")
	build.Env = append(build.Environ(), "MAKEFLAGS=", "GOFLAGS=")
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("make process: %v\n%s", err, output)
	}
	output, status := Execute(t, Binary(), "plugin", "inspect", filepath.Join(dir, "plugin-process")+",token=secret")
	if status != 0 || !strings.Contains(output, "transform") {
		t.Errorf("status %d, output:\n%s", status, output)
	}
}
