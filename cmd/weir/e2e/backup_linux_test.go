package e2e

import (
	"testing"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
)

func TestAnArchiveDoesNotPassThroughATerminal(t *testing.T) {
	t.Parallel()
	_, terminal := openTerminal(t)
	backup, restore := Serve(t).Command("backup", "-"), Command(t, "restore", "-", "--data", t.TempDir())
	backup.Stdout, restore.Stdin = terminal, terminal
	Run(t, backup).Expect(1, "standard output is a terminal")
	Run(t, restore).Expect(1, "standard input is a terminal")
}
