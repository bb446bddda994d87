//go:build release

package e2e

import (
	"cmp"
	"context"
	"maps"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/mqtttest"
)

// The tests tagged "release" compare this checkout, which they call "current", with each release in testdata/releases.txt.
// They ask the release itself what it offers, so they have no lists of names. docs/testing.md describes them.

// release is a released commit, and the folder into which .ci/build-release has built it.
type release struct{ commit, dir string }

func (r release) binary() string { return filepath.Join(r.dir, "weir") }

// eachRelease runs a test once for each release, as parallel subtests that are named after the commits.
func eachRelease(t *testing.T, test func(*testing.T, release)) {
	t.Helper()
	list, err := os.ReadFile("testdata/releases.txt")
	Must(t, err)
	commits := strings.Fields(string(list))
	if len(commits) == 0 {
		t.Fatal("testdata/releases.txt names no release")
	}
	for _, commit := range commits {
		t.Run(commit, func(t *testing.T) {
			t.Parallel()
			r := release{commit, filepath.Join(toolCache(), "release-"+commit)}
			if _, err := os.Stat(r.binary()); err != nil {
				t.Fatalf(`the release %s is not built; run "make releases": %v`, commit, err)
			}
			test(t, r)
		})
	}
}

// toolCache returns the Makefile's CACHE, which make passes on as TOOL_CACHE.
func toolCache() string {
	userCache := cmp.Or(os.Getenv("XDG_CACHE_HOME"), filepath.Join(os.Getenv("HOME"), ".cache"))
	return cmp.Or(os.Getenv("TOOL_CACHE"), filepath.Join(userCache, "weir"))
}

// runVersion runs a command of the current or a released binary to its end, and reports whether the command succeeded.
func runVersion(t testing.TB, binary string, args ...string) (output string, ok bool) {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*mqtttest.Patience)
	defer cancel()
	cmd := exec.CommandContext(ctx, binary, args...)
	cmd.Dir = t.TempDir()
	cmd.Env = append(os.Environ(), "COLUMNS=10000") // so that the help has one line for each flag
	text, err := cmd.CombinedOutput()
	if cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return string(text), err == nil
}

// mustRunVersion is runVersion for a command that must succeed.
func mustRunVersion(t testing.TB, binary string, args ...string) string {
	t.Helper()
	output, ok := runVersion(t, binary, args...)
	if !ok {
		t.Fatalf("%s %s failed:\n%s", binary, strings.Join(args, " "), output)
	}
	return output
}

// nameSet holds the things that a version offers, each as a line of text, such as a JSON field with its type.
type nameSet map[string]bool

// mustKeep fails the test for each name of the release that the current version lacks.
func mustKeep(t *testing.T, what string, released, current nameSet) {
	t.Helper()
	if len(released) == 0 {
		t.Errorf("%s: the test found nothing in the release", what)
	}
	for _, name := range slices.Sorted(maps.Keys(released)) {
		if !current[name] {
			t.Errorf("%s: the release has %s, and the current version does not", what, name)
		}
	}
}

// serveVersion starts a broker from the current or a released binary.
func serveVersion(t *testing.T, binary string, args ...string) *Server {
	t.Helper()
	s := NewServer(t, args...)
	s.Program = binary
	s.Start()
	return s
}

// callAdmin makes a request that must succeed, and returns the reply.
func callAdmin(s *Server, method, path, body string) string {
	s.T.Helper()
	client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: mqtttest.Patience}
	reply, err := s.Request(client, method, path, body)
	Must(s.T, err)
	return reply
}
