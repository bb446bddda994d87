package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
)

func TestPluginNew(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "My policy")
	output, status := Execute(t, Binary(), "plugin", "new", "--lang", "go", dir)
	if want := "  cd '" + dir + "'\n  make\n  weir plugin test plugin.wasm,token=secret\n"; status != 0 || !strings.Contains(output, want) {
		t.Fatalf("status %d, output:\n%s", status, output)
	}
	if output, status = Execute(t, Binary(), "plugin", "new", "--lang", "c", dir); status != 1 || !strings.Contains(output, "is not empty") {
		t.Errorf("in a used folder: status %d, output:\n%s", status, output)
	}
	if output, status = Execute(t, Binary(), "plugin", "new", "--lang", "c", "."); status != 0 || strings.Contains(output, "cd ") {
		t.Errorf("in the current folder: status %d, output:\n%s", status, output)
	}

	ours, err := os.ReadFile("../../../go.mod")
	Must(t, err)
	theirs, err := os.ReadFile(filepath.Join(dir, "go.mod"))
	Must(t, err)
	for _, module := range []string{"github.com/hashicorp/go-plugin", "google.golang.org/grpc", "google.golang.org/protobuf"} {
		_, rest, _ := strings.Cut(string(ours), "\t"+module+" ")
		if want := module + " " + strings.Fields(rest)[0] + "\n"; !strings.Contains(string(theirs), want) {
			t.Errorf("go.mod lacks %q:\n%s", want, theirs)
		}
	}
}
