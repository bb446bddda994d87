package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/pwfile"
)

// runPasswd runs weir passwd with FILE among the arguments standing for path.
func runPasswd(path, input, args string) (output string, status int) {
	cmd := exec.Command(Binary(), "passwd")
	for arg := range strings.FieldsSeq(args) {
		cmd.Args = append(cmd.Args, strings.Replace(arg, "FILE", path, 1))
	}
	cmd.Stdin = strings.NewReader(input)
	text, _ := cmd.CombinedOutput()
	return string(text), cmd.ProcessState.ExitCode()
}

func passwordWorks(t *testing.T, path, user, password string) bool {
	t.Helper()
	file, err := pwfile.Load(path)
	Must(t, err)
	hash, known := file.Lookup(user)
	if !known {
		return false
	}
	matches, err := hash.Matches([]byte(password))
	Must(t, err)
	return matches
}

func TestPasswdEdits(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "passwd")
	for _, step := range []struct{ input, args, user, password, form string }{
		{"", "-c -b FILE anna one", "anna", "one", "anna:$7$10000$"},
		{"\uFEFF two \r\n", "FILE anna", "anna", " two ", ""},
		{"three\nthree\n", "-I 101 FILE bob", "bob", "three", "bob:$7$101$"},
		{"", "-H argon2id -b FILE carl -- -four", "carl", "-four", "carl:$argon2id$v=19$m=47104,t=1,p=1$"},
		{"", "-D FILE bob", "anna", " two ", ""},
		{"", "-U FILE", "anna", " two ", ""},
	} {
		output, status := runPasswd(path, step.input, step.args)
		text, err := os.ReadFile(path)
		if status != 0 || err != nil || !strings.Contains(string(text), step.form) || !passwordWorks(t, path, step.user, step.password) {
			t.Fatalf("%s: status %d: %s\n%s", step.args, status, output, text)
		}
	}
	if passwordWorks(t, path, "bob", "three") {
		t.Error("a deleted user is still there")
	}
}

func TestPasswdRefusalsLeaveTheFile(t *testing.T) {
	t.Parallel()
	const content = "anna:plain\n[section]\n"
	path := filepath.Join(t.TempDir(), "passwd")
	Must(t, os.WriteFile(path, []byte(content), 0o600))
	for _, test := range []struct {
		input, args string
		status      int
		want        string
	}{
		{"", "-c FILE bob", 1, "would lose its users"}, // before it asks for a password
		{"", "FILE.d/passwd bob", 1, "no such file"},
		{"", "FILE bob", 1, "password is empty"},
		{"x\ny", "FILE bob", 1, "lines that differ"},
		{strings.Repeat("x", 65536), "FILE bob", 1, "longer than"},
		{"", "-b FILE bob \xFF", 1, "not UTF-8"},
		{"x", "FILE a:b", 1, "holds a colon"},
		{"", "--delete FILE bob", 1, `no user "bob"`},
		{"", "-U FILE", 1, "line 2"},
		{"", "FILE", 2, "name the user"},
		{"", "FILE bob x", 2, "needs -b"},
		{"", "-b FILE bob", 2, "-b takes"},
		{"", "-U FILE bob", 2, "only the file"},
		{"", "-c -D FILE anna", 2, "cannot go with"},
		{"x", "-I 0 FILE bob", 2, "from 1 to"},
	} {
		output, status := runPasswd(path, test.input, test.args)
		if text, _ := os.ReadFile(path); status != test.status || !strings.Contains(output, test.want) || string(text) != content {
			t.Errorf("%q: status %d: %s\n%s", test.args, status, output, text)
		}
	}
}

func TestPasswdUpgradesPlainText(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "passwd")
	Must(t, os.WriteFile(path, []byte("anna:plain\n"), 0o600))
	if output, status := runPasswd(path, "x", "FILE bob"); status != 0 || !strings.Contains(output, "the broker will refuse this file") {
		t.Errorf("status %d: %s", status, output)
	}
	output, _ := runPasswd(path, "", "-U FILE")
	if !passwordWorks(t, path, "anna", "plain") || !passwordWorks(t, path, "bob", "x") {
		t.Error(output)
	}
}

func TestConcurrentPasswdRunsLoseNoUser(t *testing.T) {
	t.Parallel()
	path := filepath.Join(t.TempDir(), "passwd")
	var runs sync.WaitGroup
	for i := range 8 {
		runs.Go(func() { runPasswd(path, "x", fmt.Sprint("-I 1 FILE user", i)) })
	}
	runs.Wait()
	for i := range 8 {
		if !passwordWorks(t, path, fmt.Sprint("user", i), "x") {
			t.Errorf("user%d is lost", i)
		}
	}
}
