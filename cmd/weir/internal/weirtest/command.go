package weirtest

import (
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/weirmq/weir/internal/mqtttest"
)

// Command returns a weir command that will run in an empty folder, with a time limit.
func Command(t testing.TB, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), 2*mqtttest.Patience)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, Binary(), args...)
	cmd.Dir, cmd.Env = t.TempDir(), os.Environ()
	return cmd
}

// Run runs a command to its end. It captures standard output unless the command already has one.
func Run(t testing.TB, cmd *exec.Cmd) Result {
	t.Helper()
	var stdout, stderr strings.Builder
	cmd.Stderr = &stderr
	if cmd.Stdout == nil {
		cmd.Stdout = &stdout
	}
	err := cmd.Run()
	if cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return Result{t, stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Result is the output and the exit status of a command that has ended.
type Result struct {
	t              testing.TB
	Stdout, Stderr string
	Status         int
}

// Expect checks the exit status, and that the output is printable and has each of the parts. A run of spaces in the
// output counts as one, so the widths of columns do not matter.
func (r Result) Expect(status int, parts ...string) Result {
	r.t.Helper()
	CheckPrintable(r.t, r.Stdout+r.Stderr)
	text := regexp.MustCompile(" +").ReplaceAllString(r.Stdout+r.Stderr, " ")
	if r.Status != status || slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(text, part) }) {
		r.t.Fatalf("want status %d and %q, got %d:\n%s%s", status, parts, r.Status, r.Stdout, r.Stderr)
	}
	return r
}

// DecodeJSON checks that a command has succeeded, and decodes its standard output.
func DecodeJSON[T any](r Result) (value T) {
	r.t.Helper()
	Must(r.t, json.Unmarshal([]byte(r.Expect(0).Stdout), &value))
	return value
}

// CheckPrintable fails the test if text has an unprintable character other than a newline.
func CheckPrintable(t testing.TB, text string) {
	t.Helper()
	if strings.ContainsFunc(text, func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) }) {
		t.Errorf("the output is not safe to print: %q", text)
	}
}

// Command returns a weir command, such as status, with the flags that direct it to this broker.
func (s *Server) Command(name string, args ...string) *exec.Cmd {
	return Command(s.T, append([]string{name, "--admin", s.Admin, "--data", s.Data}, args...)...)
}

// RunCommand runs the command that Command returns.
func (s *Server) RunCommand(name string, args ...string) Result {
	s.T.Helper()
	return Run(s.T, s.Command(name, args...))
}

// Execute runs a program in an empty folder, and returns its standard output and error together.
func Execute(t testing.TB, program string, args ...string) (output string, status int) {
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
