package main

import (
	"fmt"
	"path/filepath"
	"slices"
	"testing"

	"github.com/weirmq/weir/internal/adminapi"
)

func TestReloadCommand(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	acl := write(t, filepath.Join(dir, "acl"), "topic a\n")
	config := write(t, filepath.Join(dir, "weir.toml"), fmt.Sprintf("acl_file = %q\n", acl))
	s := serve(t, "--config", config)
	write(t, acl, "topic b\n")
	s.operate("reload").expect(0, "reloaded\n")
	c := s.connect("c")
	c.Subscribe("b", 0)

	write(t, config, fmt.Sprintf("acl_file = %q\nmax_inflight = 7\n", acl))
	if result := decoded[adminapi.Reload](s.operate("reload", "--json")); !slices.Equal(result.NeedRestart, []string{"max_inflight"}) {
		t.Errorf("%+v", result)
	}
	write(t, acl, "\x1b[2J b\n")
	s.operate("reload").expect(1, "problem: ", acl+" line 1", "need a restart: max_inflight\n", "stays as it was")
	c.Subscribe("b", 0)
}
