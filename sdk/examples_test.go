//go:build toolchains

package sdk_test

import (
	"encoding/hex"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/weirmq/weir/sdk"
	"github.com/weirmq/weir/sdk/go/hook"
)

// eachLanguage runs a test for each SDK that needs a toolchain other than Go.
func eachLanguage(t *testing.T, test func(t *testing.T, language string)) {
	for _, language := range []string{"rust", "c", "assemblyscript"} {
		t.Run(language, func(t *testing.T) { test(t, language) })
	}
}

func TestStarters(t *testing.T) {
	eachLanguage(t, func(t *testing.T, language string) { checkStarter(t, language, "npm_config_prefer_offline=true") })
}

// If a reference could outlive its call, safe code could read memory that the next call has freed.
func TestARustHookCannotKeepItsPlugin(t *testing.T) {
	dir := t.TempDir()
	must(t, sdk.WriteProject(dir, "rust"))
	path := filepath.Join(dir, "src", "lib.rs")
	source, err := os.ReadFile(path)
	must(t, err)
	must(t, os.WriteFile(path, []byte(strings.Replace(string(source), "fn transform(&self", "fn transform(&'static self", 1)), 0o666))
	output, err := exec.CommandContext(t.Context(), "make", "-C", dir).CombinedOutput()
	if err == nil || !strings.Contains(string(output), "must outlive `'static`") {
		t.Errorf("the build gave %v:\n%s", err, output)
	}
}

// This test needs the output of make plugins.
func TestTenants(t *testing.T) {
	noise := make([]byte, 16<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(noise)
	eachLanguage(t, func(t *testing.T, language string) {
		g := checkConfinement(t, "../bin/plugins/tenant-"+language+".wasm", "outside the tenant's topics")
		if stable := g.Manifest().Stable; stable != hook.AuthorizePublish|hook.AuthorizeReceive {
			t.Errorf("the stable hooks are %v", stable)
		}
		if filters := g.Manifest().Filters; !slices.Equal(filters, []string{"#/raw"}) {
			t.Errorf("it declares the filters %q", filters)
		}
		// A single instance must handle growing and repeated payloads, up to the size of the
		// largest packet.
		for i, size := range []int{0, 2, 1000, 1 << 20, 3 << 20, 2, 9 << 20, len(noise), len(noise), 1} {
			parent := []string{"", "zoë/raw/"}[i%2]
			message := hook.Message{Topic: parent + "raw", Payload: noise[:size], QoS: 2, Retain: true, Properties: hook.Properties{ContentType: "kept"}}
			c := g.ask(hook.Call{Kind: hook.Transform, Client: &hook.Client{}, Message: message})
			message.Topic, message.Payload = parent+"json", []byte(`{"hex":"`+hex.EncodeToString(message.Payload)+`"}`)
			if c.Err != nil || c.Verdict != hook.Pass() || !reflect.DeepEqual(c.Message, message) {
				t.Errorf("%d bytes became %q, %.40q, with %+v and %v", size, c.Message.Topic, c.Message.Payload, c.Verdict, c.Err)
			}
		}
	})
}
