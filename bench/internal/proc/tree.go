// Package proc measures processes and pins them to CPUs. Most of that needs Linux.
package proc

import (
	"syscall"
	"time"
)

// Usage is what processes have taken.
type Usage struct {
	CPU      time.Duration // user and system, of all threads
	Resident int64
}

// Tree is a process and its descendants. A nil Tree measures nothing.
type Tree struct {
	root        int
	descendants []int
}

// Watch returns the tree below pid, or nil if that is 0.
func Watch(pid int) (*Tree, error) {
	if pid == 0 {
		return nil, nil
	}
	t := &Tree{root: pid}
	t.Discover()
	_, err := t.Usage()
	return t, err
}

// Usage adds up the processes that Discover last found. It is quick enough to call under load.
func (t *Tree) Usage() (Usage, error) {
	if t == nil {
		return Usage{}, nil
	}
	total, err := usage(t.root)
	for _, pid := range t.descendants {
		u, _ := usage(pid) // the time of one that has ended is now its parent's
		total.CPU, total.Resident = total.CPU+u.CPU, total.Resident+u.Resident
	}
	return total, err
}

// Discover looks for descendants, which is slow, and returns what the new ones have taken.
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
	_ = syscall.Getrusage(syscall.RUSAGE_SELF, &u) // its arguments are sound
	return time.Duration(u.Utime.Nano() + u.Stime.Nano())
}
