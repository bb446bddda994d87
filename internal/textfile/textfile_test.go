package textfile

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestRead(t *testing.T) {
	for _, test := range []struct{ name, content, want, problem string }{
		{"line ends", "a\r\nb\rc\n", "a\nb\nc\n", ""},
		{"byte-order mark", "\uFEFFä", "ä", ""},
		{"UTF-16LE", "\xFF\xFE\xE4\x00\r\x00\n\x00", "ä\n", ""},
		{"UTF-16BE", "\xFE\xFF\x00\xE4", "ä", ""},
		{"UTF-16 without a mark", "a\x00b\x00", "", "NUL bytes"},
		{"code page", "a\n\xE4", "", "line 2: the text is not UTF-8"},
		{"too large", strings.Repeat("a", 1<<20+1), "", "over 1 MiB"},
	} {
		path := filepath.Join(t.TempDir(), "file")
		if err := os.WriteFile(path, []byte(test.content), 0o600); err != nil {
			t.Fatal(err)
		}
		got, err := Read("file", path, 1)
		if string(got) != test.want || (err == nil) != (test.problem == "") || err != nil && !strings.Contains(err.Error(), test.problem) {
			t.Errorf("%s: got %q, %v", test.name, got, err)
		}
	}
}

func TestLines(t *testing.T) {
	got := slices.Collect(Lines("a\r\n\n # caf\xE9\r\tb c\u00A0\n\uFEFFd\x1A"))
	want := []Line{{1, "a", 0, 1, 3}, {4, "b c", 12, 18, 19}, {5, "d", 19, 24, 24}}
	if !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}

// The values are those that released versions give.
func TestSecret(t *testing.T) {
	const unchanged = "unchanged"
	for _, test := range []struct{ name, content, want string }{
		{"text", " a b\r\nc\t\n", "a b\nc"},
		{"UTF-8 in any script", "\uFEFF鍵€😀\n", "鍵€😀"},
		{"the end mark of DOS", "a\r\n\x1A", "a"},
		{"UTF-16LE", "\xFF\xFEa\x00\r\x00\n\x00", "a"},
		{"UTF-16BE in Cyrillic", "\xFE\xFF\x04\x3A", "к"},
		{"UTF-16 up to U+07FF", "\xFE\xFF\x07\xFF", "\u07FF"},
		{"UTF-16 beyond U+07FF", "\xFE\xFF\x08\x00\x00\n", unchanged},
		{"UTF-16 of an odd length", "\xFF\xFEa\x00\n", unchanged},
		{"UTF-16 with a control character", "\xFF\xFE\x01\x00\n\x00", unchanged},
		{"UTF-16 without a mark", "a\x00\n\x00", unchanged},
		{"a control character", "a\x01\n", unchanged},
		{"a code page", "caf\xE9\n", unchanged},
		{"bytes after the mark of UTF-8", "\uFEFFa\xE9\n", unchanged},
	} {
		path := filepath.Join(t.TempDir(), "secret")
		if err := os.WriteFile(path, []byte(test.content), 0o600); err != nil {
			t.Fatal(err)
		}
		if test.want == unchanged {
			test.want = test.content
		}
		if got, err := Secret("secret", path); got != test.want || err != nil {
			t.Errorf("%s: got %q, %v; want %q", test.name, got, err, test.want)
		}
	}
}
