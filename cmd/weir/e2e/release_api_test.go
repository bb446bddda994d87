//go:build release

package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const modulePath = "github.com/weirmq/weir"

// exposedInternalTypes matches apidiff's lines about the internal types that a program can use through an exported name.
// plugins.HookStats.Latency is a histogram.Snapshot. core.Cluster.Apply takes a *broker.Options, whose fields are not API;
// a new name or import path for that type shows as a change of Apply.
var exposedInternalTypes = regexp.MustCompile(`(?m)^- \./internal/histogram\.(\(\*)?Snapshot\b.*$`)

func TestReleasedGoAPIIsKept(t *testing.T) {
	t.Parallel()
	eachRelease(t, func(t *testing.T, r release) {
		host, wasm := filepath.Join(t.TempDir(), "host"), filepath.Join(t.TempDir(), "wasm")
		r.apidiff(t, nil, "-w", host, modulePath)
		// The guest package has other files when it is compiled into a WebAssembly plugin.
		r.apidiff(t, []string{"GOOS=wasip1", "GOARCH=wasm"}, "-w", wasm, modulePath+"/sdk/go/guest")

		releasedHost, releasedWasm := filepath.Join(r.dir, "api-host"), filepath.Join(r.dir, "api-wasm")
		if changes := r.apidiff(t, nil, "-incompatible", releasedHost, host); changes != "" {
			t.Errorf("the exported API has incompatible changes:\n%s", changes)
		}
		if changes := r.apidiff(t, nil, "-incompatible", releasedWasm, wasm); changes != "" {
			t.Errorf("the exported API for WebAssembly has incompatible changes:\n%s", changes)
		}
		// apidiff compares a type from another package only by its name, so the internal types need a pass of their own.
		internal := r.apidiff(t, nil, "-incompatible", "-allow-internal", releasedHost, host)
		for _, change := range exposedInternalTypes.FindAllString(internal, -1) {
			t.Errorf("an internal type that the API exposes has an incompatible change:\n%s", change)
		}
	})
}

// apidiff runs apidiff on whole modules, and returns its report. It has no time limit, because it may have to compile.
func (r release) apidiff(t *testing.T, env []string, args ...string) string {
	t.Helper()
	var stderr strings.Builder
	cmd := exec.CommandContext(t.Context(), filepath.Join(r.dir, "apidiff"), append([]string{"-m"}, args...)...)
	cmd.Env = slices.Concat(os.Environ(), []string{"CGO_ENABLED=0"}, env) // as a release is built, also under "make race-full"
	cmd.Stderr = &stderr
	report, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s", cmd, err, &stderr)
	}
	return string(report)
}
