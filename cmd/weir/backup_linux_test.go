package main

import "testing"

func TestAnArchiveDoesNotPassThroughATerminal(t *testing.T) {
	t.Parallel()
	_, terminal := openTerminal(t)
	backup, restore := serve(t).command("backup", "-"), weirCommand(t, "restore", "-", "--data", t.TempDir())
	backup.Stdout, restore.Stdin = terminal, terminal
	outcomeOf(t, backup).expect(1, "standard output is a terminal")
	outcomeOf(t, restore).expect(1, "standard input is a terminal")
}
