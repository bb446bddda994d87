//go:build !linux

package proc

import (
	"errors"
	"runtime"
	"syscall"
)

var errNoPinning = errors.New("pinning to CPUs needs Linux")

func usage(int) (Usage, error) { return Usage{}, errors.New("measuring a process needs Linux") }

func descendants(int) []int { return nil }

// Allowed returns all CPUs, since only Linux supports pinning.
func Allowed() (cpus CPUs) {
	for cpu := range runtime.NumCPU() {
		cpus = append(cpus, cpu)
	}
	return cpus
}

// PinThread always fails, since only Linux supports pinning.
func (CPUs) PinThread() error { return errNoPinning }

// PinProcess always fails, since only Linux supports pinning.
func (CPUs) PinProcess() error { return errNoPinning }

// ChildAttributes puts a child in a process group of its own.
func ChildAttributes() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setpgid: true} }

// GroupRuns reports whether a process group has a member.
func GroupRuns(group int) bool { return syscall.Kill(-group, 0) == nil }
