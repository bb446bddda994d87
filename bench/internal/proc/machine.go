package proc

import (
	"cmp"
	"fmt"
	"os"
	"runtime"
	"strings"

	"golang.org/x/sys/unix"
)

// Hardware describes this machine's processor and memory, as far as they are known.
func Hardware() string {
	models := fields("/proc/cpuinfo", "model name")
	text := fmt.Sprintf("%d × %s", cmp.Or(len(models), runtime.NumCPU()), append(models, runtime.GOARCH)[0])
	var kib float64
	if _, err := fmt.Sscan(strings.Join(fields("/proc/meminfo", "MemTotal"), " "), &kib); err == nil {
		text += fmt.Sprintf(", %.1f GiB", kib/(1<<20))
	}
	return text
}

// fields returns the values of a file's "name: value" lines.
func fields(path, name string) (values []string) {
	text, _ := os.ReadFile(path)
	for line := range strings.Lines(string(text)) {
		if key, value, _ := strings.Cut(line, ":"); strings.TrimSpace(key) == name {
			values = append(values, strings.TrimSpace(value))
		}
	}
	return values
}

// Kernel names the operating system and its version.
func Kernel() string {
	var u unix.Utsname
	if unix.Uname(&u) != nil {
		return runtime.GOOS
	}
	return unix.ByteSliceToString(u.Sysname[:]) + " " + unix.ByteSliceToString(u.Release[:]) + " " + unix.ByteSliceToString(u.Machine[:])
}
