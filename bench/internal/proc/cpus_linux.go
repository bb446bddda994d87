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
	_ = unix.SchedGetaffinity(0, &set) // fails if the machine has too many CPUs; set then stays empty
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

// PinThread restricts the calling thread, and the processes that it starts, to the CPUs.
func (c CPUs) PinThread() error { return c.pin(0) }

// PinProcess restricts all threads of this process to the CPUs.
func (c CPUs) PinProcess() error {
	for range 2 { // a thread that is not yet pinned may start another during the first pass
		for _, thread := range numbered("/proc/self/task") {
			if err := c.pin(thread); err != nil {
				return err
			}
		}
	}
	return nil
}

// ChildAttributes puts a child in a process group of its own, and makes the kernel kill it when the
// thread that started it ends.
func ChildAttributes() *syscall.SysProcAttr {
	return &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL}
}
