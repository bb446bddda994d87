// Package proc measures processes and pins them to CPUs. Most of that needs Linux.
package proc

import (
	"syscall"
	"time"
)

// Usage is the CPU time and the memory that processes have used.
type Usage struct {
	CPU      time.Duration // user and system, of all threads
	Resident int64
}

// Tree is a process and its descendants. A nil Tree measures nothing.
type Tree struct {
	root        int
	descendants []int
}

// Watch returns the tree of pid and its descendants, or nil if pid is 0.
func Watch(pid int) (*Tree, error) {
	if pid == 0 {
		return nil, nil
	}
	t := &Tree{root: pid}
	t.Discover()
	_, err := t.Usage()
	return t, err
}

// Usage sums the usage of the processes that Discover last found. It is fast enough to call under load.
func (t *Tree) Usage() (Usage, error) {
	if t == nil {
		return Usage{}, nil
	}
	total, err := usage(t.root)
	for _, pid := range t.descendants {
		u, _ := usage(pid) // if the process has ended, its time now counts for its parent
		total.CPU, total.Resident = total.CPU+u.CPU, total.Resident+u.Resident
	}
	return total, err
}

// Discover searches for descendants, which is slow. It returns the usage of the processes that are new.
func (t *Tree) Discover() (added Usage) {
	if t == nil {
		return added
	}
	known := map[int]bool{}
	for _, pid := range t.descendants {
		known[pid] = true
	}
	t.descendants = descendants(t.root)
	for _, pid := range t.descendants {
		if !known[pid] {
			u, _ := usage(pid)
			added.CPU, added.Resident = added.CPU+u.CPU, added.Resident+u.Resident
		}
	}
	return added
}

// OwnCPU returns the CPU time of this process.
func OwnCPU() time.Duration {
	var u syscall.Rusage
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &u) // cannot fail with these arguments
	return time.Duration(u.Utime.Nano() + u.Stime.Nano())
}
