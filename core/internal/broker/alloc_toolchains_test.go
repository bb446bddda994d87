//go:build toolchains && !race

package broker

import (
	"os"
	"testing"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/wasm"
)

// This test needs the plugins that "make plugins" builds.
func TestTheRustTenantAllocatesNothing(t *testing.T) {
	install := func(w *world) {
		binary, err := os.ReadFile("../../../bin/plugins/tenant-rust.wasm")
		w.must(err)
		host := w.hooks.Host("tenant", plugins.HostOptions{Settings: map[string]string{"token": "token"}})
		p, err := wasm.Load(w.Context(), binary, host, wasm.Options{})
		w.must(err)
		w.must(w.hooks.Set(plugins.Link{Name: "tenant", Plugin: p}))
	}
	expectNoAllocation(t, install, "temp", "21.5")
	expectNoAllocation(t, install, "raw", `{"hex":"32312e35"}`)
}
