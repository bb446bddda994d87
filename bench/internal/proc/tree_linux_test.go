package proc

import (
	"bufio"
	"os/exec"
	"testing"
)

func TestTreeCountsChildren(t *testing.T) {
	// The outer shell only waits. The inner shell uses some CPU, prints a line, and then waits
	// until its input ends.
	cmd := exec.Command("sh", "-c", `sh -c 'i=0; while [ $i -lt 20000 ]; do i=$((i+1)); done; echo; read x'; true`)
	in, _ := cmd.StdinPipe()
	out, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	_, _ = bufio.NewReader(out).ReadString('\n')
	alone, _ := usage(cmd.Process.Pid)
	tree, err := Watch(cmd.Process.Pid)
	all, _ := tree.Usage()
	if err != nil || len(tree.descendants) != 1 || all.CPU <= alone.CPU || all.Resident <= alone.Resident {
		t.Errorf("%+v with %v, %+v alone: %v", all, tree, alone, err)
	}
	_ = in.Close()
	_ = cmd.Wait()
	if _, err := tree.Usage(); err == nil {
		t.Error("a process that has ended was measured")
	}
}
