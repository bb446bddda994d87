package proc

import (
	"errors"
	"fmt"
	"syscall"

	"golang.org/x/sys/unix"
)

// Allowed returns the CPUs that the calling thread may run on.
func Allowed() (cpus CPUs) {
	var set unix.CPUSet
	_ = unix.SchedGetaffinity(0, &set) // on a machine too large for the set, that stays empty
	for cpu := range maxCPU + 1 {
		if set.IsSet(cpu) {
			cpus = append(cpus, cpu)
		}
	}
	return cpus
}

func (c CPUs) pin(thread int) error {
	var set unix.CPUSet
	for _, cpu := range c {
		set.Set(cpu)
	}
	if err := unix.SchedSetaffinity(thread, &set); err != nil && !errors.Is(err, unix.ESRCH) {
		return fmt.Errorf("pin to CPUs %v: %w", c, err)
	}
	return nil
}

// PinThread confines the calling thread, and the processes that it starts.
func (c CPUs) PinThread() error { return c.pin(0) }

// PinProcess confines all threads of this process.
func (c CPUs) PinProcess() error {
	for range 2 { // a thread may be born of one that the first pass has not reached
		for _, thread := range numbered("/proc/self/task") {
			if err := c.pin(thread); err != nil {
				return err
			}
		}
	}
	return nil
}

// ChildAttributes puts a child in a process group of its own, and ends it with the thread that started it.
func ChildAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
