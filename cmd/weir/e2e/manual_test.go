//go:build peers

// These tests need bash, fish, zsh and groff, which .ci/run installs.

package e2e

import (
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
)

// saveOutput saves the output of a weir command in a file.
func saveOutput(t *testing.T, args ...string) (path string) {
	t.Helper()
	return WriteFile(t, filepath.Join(t.TempDir(), "weir"), Run(t, Command(t, args...)).Stdout)
}

// completions has the words that a shell must offer at the end of each line.
var completions = map[string]string{
	"weir st":                            "status store",
	"weir config ":                       "check",
	"weir connectors ":                   "delete drop parked retry show",
	"weir connectors retry db --al":      "--all",
	"weir status --ch":                   "--check",
	"weir serve --io ":                   "netpoll uring",
	"weir serve --data status --jwt-aud": "--jwt-audience --jwt-audience-claim",
	"weir config check --log-format j":   "json",
	"weir pub -q ":                       "0 1 2",
	"weir bench pairs0 --pi":             "--pid",
	"weir completion ":                   "bash fish zsh",
}

func checkCompletions(t *testing.T, complete func(line string) (output string, status int)) {
	for line, want := range completions {
		output, status := complete(line)
		if got := strings.Join(slices.Sorted(strings.FieldsSeq(output)), " "); got != want || status != 0 {
			t.Errorf("%q: got %q with status %d, want %q", line, got, status, want)
		}
	}
}

func TestBashCompletions(t *testing.T) {
	t.Parallel()
	const script = `source "$1"; shift; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1)); _weir; echo "${COMPREPLY[@]}"`
	path := saveOutput(t, "completion", "bash")
	checkCompletions(t, func(line string) (string, int) {
		return Execute(t, "bash", append([]string{"-c", script, "bash", path}, strings.Split(line, " ")...)...)
	})
}

func TestFishCompletions(t *testing.T) {
	t.Parallel()
	const script = `source $argv[1]; complete -C $argv[2] | cut -f 1`
	path := saveOutput(t, "completion", "fish")
	checkCompletions(t, func(line string) (string, int) { return Execute(t, "fish", "--no-config", "-c", script, path, line) })
}

// Zsh completes only at a terminal, so this test checks only the syntax.
func TestZshCompletionsParse(t *testing.T) {
	t.Parallel()
	if output, status := Execute(t, "zsh", "-n", saveOutput(t, "completion", "zsh")); output != "" || status != 0 {
		t.Errorf("status %d: %s", status, output)
	}
}

func TestTheManPageHasEveryCommandAndSetting(t *testing.T) {
	t.Parallel()
	path := saveOutput(t, "man")
	page, status := Execute(t, "groff", "-man", "-ww", "-Tutf8", "-P-cbou", path)
	if status != 0 || strings.Contains(page, "warning:") {
		t.Fatalf("status %d: %s", status, page)
	}
	help := Run(t, Command(t, "--help")).Stdout + Run(t, Command(t, "serve", "--help")).Stdout
	for _, name := range regexp.MustCompile(`(?m)--[a-z-]+|WEIR_\w+|^  [a-z]+( [a-z]+)?`).FindAllString(help, -1) {
		if !strings.Contains(page, strings.TrimSpace(name)) {
			t.Errorf("the page lacks %s", name)
		}
	}
}
