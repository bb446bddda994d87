package codecache

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, root string, key byte) *Entry {
	t.Helper()
	e, err := Open(root, []byte{key})
	must(t, err)
	if !e.Hit {
		must(t, os.WriteFile(filepath.Join(e.Dir, "code"), []byte{key}, 0o600))
	}
	return e
}

// use opens and keeps an entry, and reports whether the entry already existed.
func use(t *testing.T, root string, key byte) (hit bool, home string) {
	t.Helper()
	e := open(t, root, key)
	defer e.Close()
	must(t, e.Keep())
	return e.Hit, e.finalDir
}

func TestDamageIsAMiss(t *testing.T) {
	root := t.TempDir()
	_, home := use(t, root, 1)
	must(t, os.WriteFile(filepath.Join(home, "code"), []byte{2}, 0o600))
	for _, want := range []bool{false, true} {
		if hit, _ := use(t, root, 1); hit != want {
			t.Fatalf("hit = %t, want %t", hit, want)
		}
	}
}

func TestTwoLoadsOfOneModule(t *testing.T) {
	root := t.TempDir()
	for _, e := range []*Entry{open(t, root, 1), open(t, root, 1)} {
		must(t, e.Keep())
		e.Close()
	}
	open(t, root, 2).Close() // not kept
	if files, _ := os.ReadDir(root); len(files) != 1 {
		t.Errorf("the cache holds %v", files)
	}
}

func TestPrune(t *testing.T) {
	root, past := t.TempDir(), time.Now().Add(-24*time.Hour)
	foreign, orphan := filepath.Join(root, "notes"), filepath.Join(root, "wasm-"+strings.Repeat("0", 64)+".123")
	for _, dir := range []string{foreign, orphan} {
		must(t, os.Mkdir(dir, 0o700))
		must(t, os.Chtimes(dir, past, past))
	}
	for key := range byte(maxEntries + 10) {
		_, home := use(t, root, key)
		must(t, os.Chtimes(home, past, past.Add(time.Duration(key)*time.Minute)))
		if hit, _ := use(t, root, 0); !hit {
			t.Fatal("an entry in use was removed")
		}
	}
	_, err := os.Stat(foreign)
	must(t, err)
	if files, _ := os.ReadDir(root); len(files) != maxEntries+1 {
		t.Errorf("%d files are left, want %d", len(files), maxEntries+1)
	}
}
