package e2e

import (
	"fmt"
	"path/filepath"
	"slices"
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/adminapi"
)

func TestReloadCommand(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	acl := WriteFile(t, filepath.Join(dir, "acl"), "topic a\n")
	config := WriteFile(t, filepath.Join(dir, "weir.toml"), fmt.Sprintf("acl_file = %q\n", acl))
	s := Serve(t, "--config", config)
	WriteFile(t, acl, "topic b\n")
	s.RunCommand("reload").Expect(0, "reloaded\n")
	c := s.Connect("c")
	c.Subscribe("b", 0)

	WriteFile(t, config, fmt.Sprintf("acl_file = %q\nmax_inflight = 7\n", acl))
	if result := DecodeJSON[adminapi.Reload](s.RunCommand("reload", "--json")); !slices.Equal(result.NeedRestart, []string{"max_inflight"}) {
		t.Errorf("%+v", result)
	}
	WriteFile(t, acl, "\x1b[2J b\n")
	s.RunCommand("reload").Expect(1, "problem: ", acl+" line 1", "need a restart: max_inflight\n", "stays as it was")
	c.Subscribe("b", 0)
}
