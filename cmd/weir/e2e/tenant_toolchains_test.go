//go:build toolchains

package e2e

import (
	"path/filepath"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
)

// TestOtherTenants needs the files that "make plugins" builds.
func TestOtherTenants(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"tenant-rust.wasm", "tenant-c.wasm", "tenant-assemblyscript.wasm"} {
		path, err := filepath.Abs("../../../bin/plugins/" + name)
		Must(t, err)
		t.Run(name, func(t *testing.T) { testTenant(t, path) })
	}
}
