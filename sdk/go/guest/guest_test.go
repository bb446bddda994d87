package guest

import (
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// The tests of plugins/process run this package against the broker, in both builds.

func TestWhatABuildLinks(t *testing.T) {
	const sdk = "github.com/weirmq/weir/sdk/go/"
	for _, asWasm := range []bool{false, true} {
		list := exec.CommandContext(t.Context(), "go", "list", "-deps", "-f", "{{if not .Standard}}{{.ImportPath}}{{end}}")
		if asWasm {
			list.Env = append(os.Environ(), "GOOS=wasip1", "GOARCH=wasm")
		}
		out, err := list.Output()
		if err != nil {
			t.Fatal(err)
		}
		for path := range strings.FieldsSeq(string(out)) {
			if !strings.HasPrefix(path, sdk) && (asWasm || strings.HasPrefix(path, "github.com/weirmq/")) {
				t.Errorf("the build links %s (Wasm: %t)", path, asWasm)
			}
		}
	}
}

func TestRunningItByHandSaysHowToLoadIt(t *testing.T) {
	if os.Getenv("BY_HAND") != "" {
		Main()
	}
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run="+t.Name())
	cmd.Env = []string{"BY_HAND=1"}
	if out, err := cmd.CombinedOutput(); err == nil || !strings.Contains(string(out), "weir serve --plugin "+os.Args[0]) {
		t.Errorf("got %q, %v", out, err)
	}
}

func TestAShortTimeToLiveIsNotForEver(t *testing.T) {
	for ttl, want := range map[time.Duration]int64{0: 0, 1: 1, -1: -1, time.Millisecond: 1, time.Millisecond + 1: 2} {
		if got := milliseconds(ttl); got != want {
			t.Errorf("%v: got %d; want %d", ttl, got, want)
		}
	}
}
