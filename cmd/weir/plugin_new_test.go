package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestPluginNew(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "My policy")
	output, status := execute(t, binary, "plugin", "new", "--lang", "go", dir)
	if want := "  cd '" + dir + "'\n  make\n  weir plugin test plugin.wasm,token=secret\n"; status != 0 || !strings.Contains(output, want) {
		t.Fatalf("status %d, output:\n%s", status, output)
	}
	if output, status = execute(t, binary, "plugin", "new", "--lang", "c", dir); status != 1 || !strings.Contains(output, "is not empty") {
		t.Errorf("in a used folder: status %d, output:\n%s", status, output)
	}
	if output, status = execute(t, binary, "plugin", "new", "--lang", "c", "."); status != 0 || strings.Contains(output, "cd ") {
		t.Errorf("in the current folder: status %d, output:\n%s", status, output)
	}

	ours, err := os.ReadFile("../../go.mod")
	must(t, err)
	theirs, err := os.ReadFile(filepath.Join(dir, "go.mod"))
	must(t, err)
	for _, module := range []string{"github.com/hashicorp/go-plugin", "google.golang.org/grpc", "google.golang.org/protobuf"} {
		_, rest, _ := strings.Cut(string(ours), "\t"+module+" ")
		if want := module + " " + strings.Fields(rest)[0] + "\n"; !strings.Contains(string(theirs), want) {
			t.Errorf("go.mod lacks %q:\n%s", want, theirs)
		}
	}
}

func TestCDLine(t *testing.T) {
	t.Parallel()
	for dir, want := range map[string]string{
		"./": "", "a/b.c": "  cd a/b.c\n", "-x": "  cd ./-x\n", "Zoë's $HOME": `  cd 'Zoë'\''s $HOME'` + "\n",
	} {
		if got := cdLine(dir); got != want {
			t.Errorf("%q: got %q, want %q", dir, got, want)
		}
	}
}
