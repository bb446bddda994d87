package scale

import (
	"os"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"
)

// usage is what the process has used, including its clients. writtenMiB is 0 except on Linux.
type usage struct{ cpuSeconds, writtenMiB float64 }

func (r *rig) cpuTime() time.Duration {
	var self syscall.Rusage
	r.must(syscall.Getrusage(syscall.RUSAGE_SELF, &self))
	return time.Duration(self.Utime.Nano() + self.Stime.Nano())
}

func (r *rig) usage() (u usage) {
	u.cpuSeconds = r.cpuTime().Seconds()
	// wchar counts the bytes that were passed to write calls. write_bytes would count a whole page for each small fsync.
	counts, _ := os.ReadFile("/proc/self/io")
	if _, line, found := strings.Cut(string(counts), "wchar:"); found {
		written, err := strconv.ParseFloat(strings.Fields(line)[0], 64)
		r.must(err)
		u.writtenMiB = written / (1 << 20)
	}
	return u
}

func (u usage) since(start usage) usage {
	return usage{u.cpuSeconds - start.cpuSeconds, u.writtenMiB - start.writtenMiB}
}

// awaitIdle waits until the broker's background work has ended, and returns the usage at that moment. The work has
// ended once the process has written nothing and used under 2% of a core for three seconds. A test does not wait.
func (r *rig) awaitIdle() usage {
	idleFrom := r.usage()
	if _, ok := r.TB.(*testing.B); !ok {
		return idleFrom
	}
	for last, idleSeconds := idleFrom, 0; idleSeconds < 3; {
		time.Sleep(time.Second)
		now := r.usage()
		idleSeconds++
		if used := now.since(last); used.cpuSeconds > 0.02 || used.writtenMiB > 0.01 {
			idleFrom, idleSeconds = now, 0
		}
		last = now
	}
	return idleFrom
}
