package doctor

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"pgregory.net/rapid"
)

// missingFile is the content that makes machine leave a file out.
const missingFile = "\x00"

// machine returns a machine with 32 GiB and a distribution's defaults, apart from the changes. The keys of changes are
// sysctls or paths.
func machine(changes map[string]string) Machine {
	files := map[string]string{
		"fs.nr_open": "1048576", "fs.file-max": "9223372036854775807", "fs.epoll.max_user_watches": "7300000",
		"net.core.somaxconn": "4096", "net.ipv4.tcp_max_syn_backlog": "2048", "net.core.netdev_max_backlog": "1000",
		"net.ipv4.tcp_mem": "383000\t511000\t766000", conntrackMax: "262144", "net.netfilter.nf_conntrack_buckets": "262144",
		"proc/meminfo":     "MemTotal:       33554432 kB\nMemFree: 1 kB",
		"proc/self/cgroup": "0::/user.slice/a.scope", "sys/fs/cgroup/user.slice/a.scope/memory.max": "max",
	}
	maps.Copy(files, changes)
	root := fstest.MapFS{}
	for name, text := range files {
		if !strings.Contains(name, "/") {
			name = sysctlFile(name)
		}
		if text != missingFile {
			root[name] = &fstest.MapFile{Data: []byte(text + "\n")}
		}
	}
	return Machine{Root: root, PageSize: 4096, OpenFiles: 1 << 20}
}

// lowLimits returns the changes that make every limit too low.
func lowLimits() map[string]string {
	return map[string]string{
		"fs.nr_open": "64", "fs.file-max": "64", "fs.epoll.max_user_watches": "64",
		"net.core.somaxconn": "1", "net.ipv4.tcp_max_syn_backlog": "1", "net.core.netdev_max_backlog": "1",
		"net.ipv4.tcp_mem": "0 0 0", conntrackMax: "1", "net.netfilter.nf_conntrack_buckets": "1",
	}
}

func TestChecks(t *testing.T) {
	const cgroup, scope = "cgroup memory limit", "sys/fs/cgroup/user.slice/a.scope/"
	for name, c := range map[string]struct {
		changes map[string]string
		check   string
		want    Status
	}{
		"the default ceiling is enough": {nil, "fs.nr_open", OK},
		"no room for the reserve":       {map[string]string{"fs.nr_open": "1000000"}, "fs.nr_open", Short},
		"conntrack loaded":              {nil, conntrackMax, Short},
		"conntrack not loaded":          {map[string]string{conntrackMax: missingFile}, conntrackMax, OK},
		"hidden by a container":         {map[string]string{"net.ipv4.tcp_mem": missingFile}, "net.ipv4.tcp_mem", Unknown},
		"too few values":                {map[string]string{"net.ipv4.tcp_mem": "1 2"}, "net.ipv4.tcp_mem", Unknown},
		"not a number":                  {map[string]string{"fs.file-max": "-1"}, "fs.file-max", Unknown},
		"bytes given for pages":         {map[string]string{"net.ipv4.tcp_mem": "16777216 16777216 16777216"}, "net.ipv4.tcp_mem", Excess},
		"little RAM":                    {map[string]string{"proc/meminfo": "MemTotal: 8388608 kB"}, "RAM", Short},
		"no cgroup limit":               {nil, cgroup, OK},
		"a limit on a parent":           {map[string]string{"sys/fs/cgroup/user.slice/memory.max": "1073741824"}, cgroup, Short},
		"no memory controller":          {map[string]string{scope + "memory.max": missingFile, scope + "cgroup.controllers": "pids"}, cgroup, OK},
		"cgroups not mounted":           {map[string]string{scope + "memory.max": missingFile}, cgroup, Unknown},
		"version 1, in a container": {
			map[string]string{"proc/self/cgroup": "4:cpu,memory:/docker/1\n0::/", "sys/fs/cgroup/memory/memory.limit_in_bytes": "1073741824"}, cgroup, Short,
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := Examine(machine(c.changes), 1_000_000)
			if i := slices.IndexFunc(r.Checks, func(got Check) bool { return got.Name == c.check }); i < 0 || r.Checks[i].Status != c.want {
				t.Errorf("want %s %s in:\n%v", c.check, c.want, r)
			}
		})
	}
}

type forbidden struct{}

func (forbidden) Open(string) (fs.File, error) { return nil, fs.ErrPermission }

func TestWhatCannotBeReadIsUnknown(t *testing.T) {
	for _, root := range []fs.FS{fstest.MapFS{}, forbidden{}} {
		r := Examine(Machine{Root: root, PageSize: 4096, OpenFiles: 1 << 20}, 1000)
		if r.Count(Unknown) != len(r.Checks)-2 || len(r.Sysctl) > 0 || !strings.Contains(r.String(), "could not be made") {
			t.Errorf("want all unknown but the open files and io_uring:\n%v", r)
		}
	}
}

func TestAdviceFixesEveryCheck(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		connections := rapid.Uint64Range(1, 100_000_000).Draw(t, "connections")
		pageSize := rapid.SampledFrom([]uint64{4096, 65536}).Draw(t, "page size")
		files, openFiles := lowLimits(), uint64(64)
		files["proc/meminfo"] = "MemTotal: 2147483648 kB"
		files["net.ipv4.tcp_mem"] = rapid.SampledFrom([]string{"0 0 0", "9999999999 9999999999 9999999999"}).Draw(t, "tcp_mem")
		examine := func() *Report {
			m := machine(files)
			m.PageSize, m.OpenFiles = pageSize, openFiles
			return Examine(m, connections)
		}
		before := examine()
		for _, s := range before.Sysctl {
			files[s.Key] = s.Value
		}
		openFiles = before.LimitNOFILE
		if after := examine(); !strings.HasSuffix(after.String(), "Nothing needs to change.\n") {
			t.Fatalf("%v\nleads to\n%v", before, after)
		}
	})
}

func TestPrintedAdvice(t *testing.T) {
	m := machine(map[string]string{"proc/meminfo": "MemTotal: 4194304 kB"})
	m.Uring = errors.New("kernel.io_uring_disabled is 2")
	text := Examine(m, 2_000_000).String()
	for _, want := range []string{
		"2,004,352", "\nfs.nr_open = 2097152\n", "\nnet.core.somaxconn = 65535\n", "LimitNOFILE=2097152", "modules-load.d",
		"kernel.io_uring_disabled is 2", "No setting makes up for memory",
	} {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in:\n%s", want, text)
		}
	}
	if strings.Contains(text, "tcp_mem =") || strings.Contains(text, "file-max =") {
		t.Errorf("it advises more TCP memory than there is RAM, or lowers a limit:\n%s", text)
	}
}

// The sample sysctl.conf must have every setting that doctor can ask for. The lines that are commented out are the
// defaults on a machine with enough RAM.
func TestSysctlSample(t *testing.T) {
	sample, err := os.ReadFile("../../packaging/sysctl.conf")
	if err != nil {
		t.Fatal(err)
	}
	var all, active []Setting
	for line := range strings.Lines(string(sample)) {
		if key, value, found := strings.Cut(strings.TrimSpace(line), " = "); found {
			all = append(all, Setting{strings.TrimLeft(key, "#-"), value})
			if key[0] != '#' {
				active = append(active, all[len(all)-1])
			}
		}
	}
	if want := Examine(machine(lowLimits()), 1_000_000).Sysctl; !slices.Equal(all, want) {
		t.Errorf("the sample has %v, want %v", all, want)
	}
	if want := Examine(machine(nil), 1_000_000).Sysctl; !slices.Equal(active, want) {
		t.Errorf("the sample sets %v, want %v", active, want)
	}
}
