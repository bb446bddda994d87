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

func Command(t *testing.T, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), 2*mqtttest.Patience)
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, Binary(), args...)
	cmd.Dir, cmd.Env = t.TempDir(), os.Environ()
	return cmd
}

func Run(t *testing.T, cmd *exec.Cmd) Result {
	t.Helper()
	var stdout, stderr strings.Builder
	if cmd.Stderr = &stderr; cmd.Stdout == nil {
		cmd.Stdout = &stdout
	}
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return Result{t, stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// Result is a command that has ended.
type Result struct {
	t              *testing.T
	Stdout, Stderr string
	Status         int
}

// Expect checks the status, and that the output has each part, whatever the widths of its columns.
func (o Result) Expect(status int, parts ...string) Result {
	o.t.Helper()
	CheckPrintable(o.t, o.Stdout+o.Stderr)
	text := regexp.MustCompile(" +").ReplaceAllString(o.Stdout+o.Stderr, " ")
	if o.Status != status || slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(text, part) }) {
		o.t.Fatalf("want status %d and %q, got %d:\n%s%s", status, parts, o.Status, o.Stdout, o.Stderr)
	}
	return o
}

func DecodeJSON[T any](o Result) (value T) {
	o.t.Helper()
	Must(o.t, json.Unmarshal([]byte(o.Expect(0).Stdout), &value))
	return value
}

func CheckPrintable(t *testing.T, text string) {
	t.Helper()
	if strings.ContainsFunc(text, func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) }) {
		t.Errorf("the output is not safe to print: %q", text)
	}
}

func (s *Server) Command(name string, args ...string) *exec.Cmd {
	return Command(s.T, append([]string{name, "--admin", s.Admin, "--data", s.Data}, args...)...)
}

func (s *Server) RunCommand(name string, args ...string) Result {
	s.T.Helper()
	return Run(s.T, s.Command(name, args...))
}

// Execute runs a program to its end.
func Execute(t *testing.T, program string, args ...string) (output string, status int) {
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
