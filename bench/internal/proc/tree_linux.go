package proc

import (
	"bytes"
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// stat holds the fields of /proc/PID/stat that follow the process's name.
type stat []string

// The fields, by their numbers in proc(5).
const (
	statState        = 3
	statParent       = 4
	statGroup        = 5
	statReapedUser   = 16
	statReapedSystem = 17
	statThreads      = 20
)

const tick = 10 * time.Millisecond

func readStat(pid int) (stat, bool) {
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	fields := strings.Fields(string(text[bytes.LastIndexByte(text, ')')+1:]))
	return fields, len(fields) > statThreads-statState
}

func (s stat) number(field int) int {
	n, _ := strconv.Atoi(s[field-statState])
	return n
}

func (s stat) ended() bool { return s[0] == "Z" && s.number(statThreads) <= 1 }

// usage returns the usage of one process. For a process that has exited but has not been reaped, it
// returns the CPU time together with an error.
func usage(pid int) (Usage, error) {
	// This is the clock that clock_getcpuclockid returns. It is exact, whereas /proc counts in ticks.
	var clock unix.Timespec
	err := unix.ClockGettime(^int32(pid)<<3|2, &clock)
	s, found := readStat(pid)
	if !found {
		return Usage{}, notRunning(pid)
	}
	if err != nil {
		return Usage{}, fmt.Errorf("read the CPU time of process %d: %w", pid, err)
	}
	u := Usage{CPU: time.Duration(clock.Nano()) + tick*time.Duration(s.number(statReapedUser)+s.number(statReapedSystem))}
	var virtual, resident int64
	statm, _ := os.ReadFile(fmt.Sprintf("/proc/%d/statm", pid))
	if _, err := fmt.Sscan(string(statm), &virtual, &resident); err != nil || s.ended() {
		return u, notRunning(pid)
	}
	u.Resident = resident * int64(os.Getpagesize())
	return u, nil
}

func notRunning(pid int) error { return fmt.Errorf("the broker's process %d is not running", pid) }

// numbered lists the ids of the processes or threads in a folder of /proc.
func numbered(dir string) (ids []int) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if id, err := strconv.Atoi(entry.Name()); err == nil {
			ids = append(ids, id)
		}
	}
	return ids
}

func descendants(root int) []int {
	children := map[int][]int{}
	for _, pid := range numbered("/proc") {
		if s, ok := readStat(pid); ok && pid != os.Getpid() { // the generator may be a child of the broker's shell
			children[s.number(statParent)] = append(children[s.number(statParent)], pid)
		}
	}
	found := []int{root}
	for i := 0; i < len(found); i++ {
		found = append(found, children[found[i]]...)
		delete(children, found[i])
	}
	return found[1:]
}

// GroupRuns reports whether a process group has a member that has not ended.
func GroupRuns(group int) bool {
	return slices.ContainsFunc(numbered("/proc"), func(pid int) bool {
		s, ok := readStat(pid)
		return ok && s.number(statGroup) == group && !s.ended()
	})
}
