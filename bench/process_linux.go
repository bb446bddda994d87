package bench

import (
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

func (p process) read() (usage, error) {
	statm, err := os.ReadFile(fmt.Sprintf("/proc/%d/statm", p))
	if err != nil {
		return usage{}, fmt.Errorf("the broker's process %d is not running: %w", p, err)
	}
	var virtual, resident int64
	if _, err := fmt.Sscan(string(statm), &virtual, &resident); err != nil {
		return usage{}, fmt.Errorf("read the memory of process %d: %w", p, err)
	}
	// This is the clock that clock_getcpuclockid returns. It is exact, where /proc counts ticks.
	var cpu unix.Timespec
	if err := unix.ClockGettime(^int32(p)<<3|2, &cpu); err != nil {
		return usage{}, fmt.Errorf("read the CPU time of process %d: %w", p, err)
	}
	return usage{time.Duration(cpu.Nano()), resident * int64(os.Getpagesize())}, nil
}
