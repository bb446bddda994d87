package pwfile

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
)

func TestSetAndDelete(t *testing.T) {
	for _, test := range []struct{ text, set, deleted string }{
		{"", "u:H\n", ""},
		{"a:1", "a:1\nu:H\n", "a:1"},
		{"# u:0\r\nuu:1\r\n", "# u:0\r\nuu:1\r\nu:H\r\n", "# u:0\r\nuu:1\r\n"},
		{"# caf\xE9\n u : plain#text\n\nz:2", "# caf\xE9\nu:H\n\nz:2", "# caf\xE9\n\nz:2"},
		{"u:1\r\na:2\r\nu:3\r\n", "u:H\r\na:2\r\n", "a:2\r\n"},
		{"u:" + oldHash + ":porch\n", "u:H:porch\n", ""},
	} {
		if got, _ := Set(test.text, "u", "H"); got != test.set {
			t.Errorf("Set(%q) = %q, want %q", test.text, got, test.set)
		}
		if got, existed := Delete(test.text, "u"); got != test.deleted || existed != (got != test.text) {
			t.Errorf("Delete(%q) = %q, %v, want %q", test.text, got, existed, test.deleted)
		}
	}
}

func TestUpgrade(t *testing.T) {
	hash := Cost{Scheme: SHA512}.Hash
	text, hashed, err := Upgrade("f", "# staff\r\na:one two#3:4\r\nb:"+oldHash+"\r\n", hash)
	must(t, err)
	if hashed != 1 || !admits(t, text, "a", "one two#3:4") || !strings.HasPrefix(text, "# staff\r\n") || !strings.HasSuffix(text, "\r\nb:"+oldHash+"\r\n") {
		t.Errorf("hashed %d: %q", hashed, text)
	}
	for _, line := range []string{"[another kind of file]", "b:", "a:twice", "b:" + oldHash[:50], "b:$2y$10$0123456789abcdef", "b:caf\xE9"} {
		if _, _, err := Upgrade("f", "a:plain\n"+line, hash); !strings.HasPrefix(fmt.Sprint(err), "f line 2: ") {
			t.Errorf("%q: got %v", line, err)
		}
	}
}

func TestCheckName(t *testing.T) {
	must(t, CheckName("café #2"))
	for _, name := range []string{"", "a:b", "a\nb", "a\x1b", " a", "a\u00A0", "#a", "\xFF", strings.Repeat("a", 65536)} {
		if CheckName(name) == nil {
			t.Errorf("%.20q is accepted", name)
		}
	}
}

func add(line string) func(string) (string, error) {
	return func(text string) (string, error) { return text + line, nil }
}

func TestRewriteKeepsLinkModeAndOwner(t *testing.T) {
	folder := t.TempDir()
	target, link := filepath.Join(folder, "target"), filepath.Join(folder, "link")
	must(t, os.Symlink("target", link))
	check := func(text string, mode os.FileMode, owner int) {
		t.Helper()
		got, err := os.ReadFile(target)
		must(t, err)
		info, err := os.Stat(target)
		must(t, err)
		entries, err := os.ReadDir(folder)
		must(t, err)
		_, err = os.Readlink(link)
		must(t, err)
		if stat, _ := info.Sys().(*syscall.Stat_t); string(got) != text || info.Mode() != mode || int(stat.Uid) != owner || len(entries) != 2 {
			t.Errorf("got %q, mode %v, owner %d, in %v", got, info.Mode(), stat.Uid, entries)
		}
	}
	if err := Rewrite(link, false, add("a")); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a missing file: got %v", err)
	}
	owner := os.Getuid()
	must(t, Rewrite(link, true, add("a")))
	check("a", 0o600, owner)

	if owner == 0 { // only root can change a file's owner
		owner = 1883
	}
	must(t, errors.Join(os.Chmod(target, 0o640), os.Chown(target, owner, -1)))
	must(t, Rewrite(link, true, add("b")))
	check("ab", 0o640, owner)

	refusal := errors.New("no")
	if err := Rewrite(link, true, func(string) (string, error) { return "", refusal }); !errors.Is(err, refusal) {
		t.Errorf("a failed edit: got %v", err)
	}
	check("ab", 0o640, owner)

	if err := Rewrite(folder, true, add("a")); !strings.Contains(fmt.Sprint(err), "not a regular file") {
		t.Errorf("a folder: got %v", err)
	}
}

func TestConcurrentRewritesLoseNothing(t *testing.T) {
	path := filepath.Join(t.TempDir(), "f")
	var editors sync.WaitGroup
	for range 30 {
		editors.Go(func() {
			if err := Rewrite(path, true, add("x")); err != nil {
				t.Error(err)
			}
		})
	}
	editors.Wait()
	if got, err := os.ReadFile(path); len(got) != 30 {
		t.Errorf("%d of 30 edits are left (%v)", len(got), err)
	}
}
