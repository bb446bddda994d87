//go:build toolchains

package main

import (
	"path/filepath"
	"testing"
)

// TestOtherTenants needs make plugins.
func TestOtherTenants(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"tenant-rust.wasm", "tenant-c.wasm", "tenant-assemblyscript.wasm"} {
		path, err := filepath.Abs("../../bin/plugins/" + name)
		must(t, err)
		t.Run(name, func(t *testing.T) { testTenant(t, path) })
	}
}
