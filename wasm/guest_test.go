package wasm

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/weirmq/weir/internal/testsize"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// guestDir holds the Go guest, and its compiled form.
var guestDir string

var buildGuest = sync.OnceValues(func() (_ []byte, err error) {
	if guestDir, err = os.MkdirTemp("", "weir-guest"); err != nil {
		return nil, err
	}
	path := filepath.Join(guestDir, "guest.wasm")
	build := exec.Command("go", "build", "-buildmode=c-shared", "-buildvcs=false", "-o", path, "./testdata/guest")
	build.Env = append(os.Environ(), "GOOS=wasip1", "GOARCH=wasm", "CGO_ENABLED=0")
	if output, err := build.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("%w: %s", err, output)
	}
	return os.ReadFile(path)
})

// loadGuest loads the Go guest with the default fuel, and a timeout that is long enough for a busy machine.
func loadGuest(t *testing.T, memory int64) *rig {
	testsize.FullOnly(t)
	binary, err := buildGuest()
	if err != nil {
		t.Fatal(err)
	}
	return load(t, binary, Options{Memory: memory, CacheDir: guestDir, Instances: 1, Timeout: time.Hour})
}

func (r *rig) send(topic, payload string) *plugins.Call {
	c := newCall(hook.Transform, topic)
	c.Message.Payload = []byte(payload)
	return r.do(c)
}

func TestGoGuestSeesNothingOutside(t *testing.T) {
	r, start := loadGuest(t, 0), time.Now().Unix()
	var args, environment, now int64
	var noFiles bool
	var random string
	first := r.send("world", "").Message.Payload
	if _, err := fmt.Sscan(string(first), &args, &environment, &noFiles, &now, &random); err != nil || args+environment > 0 || !noFiles || now < start {
		t.Errorf("it sees %q", first)
	}
	r.send("exit", "")
	if strings.HasSuffix(string(r.send("world", "").Message.Payload), random) {
		t.Error("two instances have the same random bytes")
	}
	if log := r.logged(); !strings.Contains(log, `text="hello there"`) {
		t.Errorf("its output is not in the log: %s", log)
	}
}

func TestGoGuestRunsAway(t *testing.T) {
	r := loadGuest(t, 0)
	for _, c := range [][2]string{
		{"crash", "runtime.gopanic"},
		{"loop", "raise the plugin's fuel; in main.transform"},
		{"recurse", "main.recurse"},
		{"hog", "ran out of memory"},
		{"sleep", "tried to sleep"},
		{"block", "runtime.checkdead"},
		{"exit", "status 3"},
	} {
		wantError(t, r.send(c[0], "").Err, c[1])
		wantDecision(t, r.send("hex", "a"), hook.Passed)
	}
	if log := r.logged(); !strings.Contains(log, "panic: on a goroutine") {
		t.Errorf("the panic is not in the log: %s", log)
	}
}

func TestGoGuestHasFuelEnough(t *testing.T) {
	r := loadGuest(t, 0)
	document := "[" + strings.Repeat(`{"a":1.5,"b":["x","y"],"name":"some name"},`, 24_000) + "1]"
	for _, c := range [][3]string{
		{"json", document, document},
		{"json", strings.Repeat("[", 1000) + strings.Repeat("]", 1000)},
		{"hex", strings.Repeat("\xAB", 8<<20), strings.Repeat("ab", 8<<20)},
	} {
		answer := r.send(c[0], c[1])
		wantDecision(t, answer, hook.Passed)
		if c[2] != "" && string(answer.Message.Payload) != c[2] {
			t.Errorf("%s gives a wrong result", c[0])
		}
		r.send("exit", "")
	}
}

func TestGoGuestHasRoomForLargeMessages(t *testing.T) {
	r := loadGuest(t, 0)
	for _, size := range []int{1 << 20, 4 << 20, 6 << 20, 8 << 20} {
		for range 8 {
			wantDecision(t, r.send("hex", strings.Repeat("a", size)), hook.Passed)
		}
	}
}

func TestGoGuestCollects(t *testing.T) {
	// The memory is large enough for all the garbage, because Go lets the heap grow once collection
	// takes half of its time.
	r := loadGuest(t, 256<<20)
	for growth, rounds := range map[string]int{"link": 16, "cache": 200} {
		for range rounds {
			wantDecision(t, r.send(growth, ""), hook.Passed)
			for range 10 {
				wantDecision(t, r.send("litter", ""), hook.Passed)
			}
		}
		wantDecision(t, r.send("collect", ""), hook.Passed)
		r.send("exit", "")
	}
}
