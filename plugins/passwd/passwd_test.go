package passwd

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/weirmq/weir/internal/pwfile"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

func load(t *testing.T, content string) plugins.Plugin {
	t.Helper()
	path := filepath.Join(t.TempDir(), "passwd")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	p, err := Load(path)
	if err != nil {
		t.Fatal(err)
	}
	return p
}

func login(t *testing.T, p plugins.Plugin, user string, password []byte) hook.Verdict {
	t.Helper()
	c := &plugins.Call{Call: hook.Call{Kind: hook.Authenticate, Client: &hook.Client{Username: user}, Login: &hook.Login{Password: password}}}
	if p.Try(c) {
		t.Error("a password was hashed on the event loop")
	}
	p.Run([]*plugins.Call{c})
	if c.Err != nil {
		t.Fatal(c.Err)
	}
	return c.Verdict
}

func sample(t *testing.T) string {
	t.Helper()
	text, err := os.ReadFile("testdata/passwd")
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestVerdicts(t *testing.T) {
	empty, err := pwfile.Cost{Scheme: pwfile.SHA512}.Hash(nil)
	if err != nil {
		t.Fatal(err)
	}
	padded, err := pwfile.Cost{Scheme: pwfile.PBKDF2, Iterations: 1}.Hash(nil)
	if err != nil {
		t.Fatal(err)
	}
	p := load(t, sample(t)+"blank:"+empty+"\npadded:"+padded)
	refusal := hook.Deny("bad user name or password").WithCode(0x86)
	for _, test := range []struct {
		user     string
		password []byte
		want     hook.Verdict
	}{
		{"old", []byte("pw-old"), hook.Allow()},
		{"old", []byte("pw-new"), refusal.WithNote("the password is wrong")},
		{"old", nil, refusal.WithNote("the client sent no password")},
		{"blank", []byte{}, refusal.WithNote("the client sent an empty password, which is never accepted")},
		{"padded", []byte{}, refusal.WithNote("the client sent an empty password, which is never accepted")},
		{"padded", []byte{0}, refusal.WithNote("the password is wrong")},
		{"blank", nil, refusal.WithNote("the client sent no password")},
		{"", []byte("pw-old"), hook.Pass()},
		{"OLD", nil, hook.Pass()},
		// One of these is the password of the decoy hash.
		{"nobody", []byte("pw-old"), hook.Pass()},
		{"nobody", []byte("pä:ss wörd"), hook.Pass()},
	} {
		if got := login(t, p, test.user, test.password); got != test.want {
			t.Errorf("%q with %q: got %v, want %v", test.user, test.password, got, test.want)
		}
	}
	if got := login(t, load(t, ""), "old", []byte("pw-old")); got != hook.Pass() {
		t.Errorf("an empty file: got %v", got)
	}
}

func TestFilesFromWindows(t *testing.T) {
	crlf := "\uFEFF" + strings.ReplaceAll(sample(t), "\n", "\r\n")
	var wide []byte
	for _, unit := range utf16.Encode([]rune(crlf)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, content := range []string{crlf, string(wide)} {
		p := load(t, content)
		for user, password := range map[string]string{"old": "pw-old", "six": "pw-six", "new": "pw-new", "café 2": "pä:ss wörd"} {
			if got := login(t, p, user, []byte(password)); got != hook.Allow() {
				t.Errorf("%s: got %v", user, got)
			}
		}
	}
}

func TestConcurrentHashesStayWithinBounds(t *testing.T) {
	for _, cores := range []int{1, 2, 7, 64} {
		for _, cost := range []pwfile.Cost{{}, pwfile.DefaultArgon2id, {Memory: 64, Lanes: 4}, {Memory: 300 << 10}, {Memory: 1 << 20, Lanes: 255}} {
			atOnce := cores / int(weight(cost, cores))
			if atOnce < 1 || atOnce > 1 && (atOnce*cost.Memory > memoryBudget || atOnce*cost.Lanes > cores) {
				t.Errorf("%d of %v run at once on %d cores", atOnce, cost, cores)
			}
		}
	}
}
