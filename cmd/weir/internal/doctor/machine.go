package doctor

import (
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strconv"
	"strings"
)

// Machine is the source of the values that Examine checks.
type Machine struct {
	// Root is the file system that has the folders proc and sys.
	Root     fs.FS
	PageSize uint64
	// OpenFiles is the hard RLIMIT_NOFILE. The broker raises its soft limit to that.
	OpenFiles uint64
	// Uring is why the io_uring driver does not start, or nil.
	Uring error
}

func (m *Machine) read(name string) (string, error) {
	text, err := fs.ReadFile(m.Root, name)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	if err != nil {
		return "", fmt.Errorf("/%s: %w", name, err)
	}
	return string(text), nil
}

// numbers reads a file of n numbers. The result has n elements even if there is an error.
func (m *Machine) numbers(name string, n int) ([]uint64, error) {
	values := make([]uint64, n)
	text, err := m.read(name)
	if err != nil {
		return values, err
	}
	fields := strings.Fields(text)
	for i := 0; len(fields) == n && i < n && err == nil; i++ {
		if fields[i] == "max" {
			values[i] = unlimited
		} else {
			values[i], err = strconv.ParseUint(fields[i], 10, 64)
		}
	}
	if len(fields) != n || err != nil {
		return values, fmt.Errorf("/%s holds %.40q", name, text)
	}
	return values, nil
}

func sysctlFile(key string) string { return "proc/sys/" + strings.ReplaceAll(key, ".", "/") }

func (m *Machine) sysctl(key string, n int) ([]uint64, error) { return m.numbers(sysctlFile(key), n) }

// lacks reports whether the kernel does not have a network sysctl. It is false if all network sysctls are hidden.
func (m *Machine) lacks(key string) bool {
	_, err := fs.Stat(m.Root, sysctlFile(key))
	_, hidden := fs.Stat(m.Root, sysctlFile("net.core"))
	return errors.Is(err, fs.ErrNotExist) && hidden == nil
}

func (m *Machine) ram() (uint64, error) {
	text, err := m.read("proc/meminfo")
	if err != nil {
		return 0, err
	}
	for line := range strings.Lines(text) {
		var kib uint64
		if _, err := fmt.Sscanf(line, "MemTotal: %d kB", &kib); err == nil {
			return kib << 10, nil
		}
	}
	return 0, errors.New("/proc/meminfo has no MemTotal")
}

// Memory returns the most memory that this process can use: the machine's RAM or its cgroup's limit, whichever is lower.
func (m *Machine) Memory() (uint64, error) {
	most, err := m.ram()
	if limit, unknown := m.cgroupLimit(); unknown == nil {
		most = min(most, limit)
	}
	return most, err
}

// A memory limit of unlimited or more means no limit. For no limit, version 1 of cgroups has a number near 2⁶³.
const unlimited = 1 << 62

// cgroupLimit returns the lowest memory limit of this process's cgroup and those above it.
func (m *Machine) cgroupLimit() (uint64, error) {
	mount, group, file, err := m.memoryCgroup()
	if err != nil {
		return 0, err
	}
	limit, found := uint64(unlimited), false
	for dir := group; ; dir = path.Dir(dir) {
		// Inside a container, /proc may give the cgroup's path on the host, while that cgroup is mounted as the root.
		switch values, err := m.numbers(path.Join(mount, dir, file), 1); {
		case err == nil:
			limit, found = min(limit, values[0]), true
		case !errors.Is(err, fs.ErrNotExist):
			return 0, err
		}
		if dir == "/" {
			break
		}
	}
	// No file with a limit exists in the root cgroup, or without the memory controller. Check only that the cgroup is
	// readable.
	if !found {
		_, err = m.read(path.Join(mount, group, "cgroup.controllers"))
	}
	return limit, err
}

// memoryCgroup finds the group that counts this process's memory, and the name of its limit's file.
func (m *Machine) memoryCgroup() (mount, group, file string, err error) {
	text, err := m.read("proc/self/cgroup")
	if err != nil {
		return "", "", "", err
	}
	group = "/"
	for line := range strings.Lines(text) {
		switch fields := strings.SplitN(strings.TrimSpace(line), ":", 3); {
		case len(fields) != 3:
		case slices.Contains(strings.Split(fields[1], ","), "memory"):
			return "sys/fs/cgroup/memory", path.Join("/", fields[2]), "memory.limit_in_bytes", nil
		case fields[0] == "0":
			group = path.Join("/", fields[2])
		}
	}
	return "sys/fs/cgroup", group, "memory.max", nil
}
