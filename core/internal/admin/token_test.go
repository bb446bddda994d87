package admin

import (
	"log/slog"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/weirmq/weir/internal/adminapi"
)

func tokenFile(t *testing.T, dir string) (text string, mode os.FileMode) {
	t.Helper()
	path := filepath.Join(dir, adminapi.TokenFile)
	raw, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	info, err := os.Stat(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(raw), info.Mode()
}

func folderWith(t *testing.T, name, text string, mode os.FileMode) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(text), mode); err != nil {
		t.Fatal(err)
	}
	if err := os.Chmod(path, mode); err != nil { // regardless of the umask
		t.Fatal(err)
	}
	return filepath.Dir(path)
}

func TestATokenIsMadeOnce(t *testing.T) {
	dir := folderWith(t, adminapi.TokenFile+".tmp", "left by a crash", 0o666)
	first, err := loadToken(dir, nil)
	again, _ := loadToken(dir, nil)
	other, _ := loadToken(t.TempDir(), nil)
	if err != nil || again != first || other == first {
		t.Fatalf("%v: %x, then %x, and elsewhere %x", err, first, again, other)
	}
	text, mode := tokenFile(t, dir)
	if files, _ := os.ReadDir(dir); len(files) != 1 || mode != 0o600 || !regexp.MustCompile(`^[0-9a-f]{64}\n$`).MatchString(text) || !first.matches(text[:64]) {
		t.Errorf("%v, with mode %v and %q", files, mode, text)
	}
}

func TestATokenIsReadAsItWasSaved(t *testing.T) {
	const secret = "0123456789+/ab=="
	utf16 := "\xff\xfe" + strings.Join(strings.Split(secret+"\r\n", ""), "\x00") + "\x00"
	for _, text := range []string{secret, secret + "\n", "\uFEFF " + secret + "\r\n\r\n", utf16} {
		if got, err := loadToken(folderWith(t, adminapi.TokenFile, text, 0o400), nil); err != nil || !got.matches(secret) {
			t.Errorf("%q: %v", text, err)
		}
	}
}

func TestABadTokenIsNamedAndLeftAlone(t *testing.T) {
	for text, want := range map[string]string{
		"":                              "is empty",
		"\r\n":                          "is empty",
		"secret":                        "at least 16 characters",
		"secret-secret-secret\nsecret":  "one word",
		"secret-secret-secret-é":        "one word",
		"secret-secret-secret\x00":      "NUL bytes",
		strings.Repeat("secret-", 1000): "too long",
	} {
		dir := folderWith(t, adminapi.TokenFile, text, 0o600)
		_, err := loadToken(dir, nil)
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), dir) || strings.Contains(err.Error(), "secret") {
			t.Errorf("%.40q: %v", text, err)
		}
		if now, _ := tokenFile(t, dir); now != text {
			t.Errorf("%.40q has become %q", text, now)
		}
	}
}

func TestAnOpenTokenIsTightened(t *testing.T) {
	var log strings.Builder
	dir := folderWith(t, adminapi.TokenFile, "secret-secret-secret", 0o644)
	_, err := loadToken(dir, slog.New(slog.NewTextHandler(&log, nil)))
	if _, mode := tokenFile(t, dir); err != nil || mode != 0o600 || !strings.Contains(log.String(), "WARN") || strings.Contains(log.String(), "secret") {
		t.Errorf("%v, mode %v: %s", err, mode, &log)
	}
}
