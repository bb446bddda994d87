// Package doctor has weir doctor, which compares a Linux machine's limits with what a number of connections needs. It
// changes nothing.
package doctor

import (
	"fmt"
	"math/bits"
	"strconv"
)

// Status is the outcome of a check.
type Status string

// The outcomes. Only Short and Excess are problems.
const (
	OK      Status = "ok"
	Short   Status = "short"
	Excess  Status = "excess"
	Unknown Status = "unknown"
	Info    Status = "info"
)

// Check is one limit.
type Check struct {
	Name   string `json:"name"`
	Status Status `json:"status"`
	// Have is nil where there is no limit, or it could not be read.
	Have *uint64 `json:"have"`
	Need uint64  `json:"need,omitempty"`
	// Unit is "bytes", "pages", or empty for a count.
	Unit string `json:"unit,omitempty"`
	Note string `json:"note,omitempty"`
}

// Setting is a sysctl to change.
type Setting struct {
	Key   string `json:"key"`
	Value string `json:"value"`
}

// Report has the checks, and the changes of settings that would make the failed ones pass, where there are any.
type Report struct {
	Connections uint64    `json:"connections"`
	Checks      []Check   `json:"checks"`
	Sysctl      []Setting `json:"sysctl"`
	// LimitNOFILE is the open-file limit to set, or 0 if this process has enough.
	LimitNOFILE uint64 `json:"limit_nofile,omitempty"`
}

// Count returns the number of checks with a status.
func (r *Report) Count(status Status) (n int) {
	for _, c := range r.Checks {
		if c.Status == status {
			n++
		}
	}
	return n
}

const (
	// idleBytes is the memory of an idle TCP connection: 3 KiB in the broker, garbage included, and 5 KiB for the
	// kernel's socket, file and epoll watch.
	idleBytes = 8 << 10
	// queueBytes lets every socket hold a packet at once, as when one message goes to all clients.
	queueBytes = 4 << 10
	baseBytes  = 256 << 20
	// maxBacklog is the longest accept queue that listen(2) supports on every kernel.
	maxBacklog = 1<<16 - 1
)

type examination struct {
	Machine
	Report
}

// Examine checks a machine for a number of connections.
func Examine(m Machine, connections uint64) *Report {
	e := &examination{m, Report{Connections: connections, Sysctl: []Setting{}}}
	e.descriptors()
	e.backlog()
	e.conntrack()
	e.tcpMemory()
	e.memory()
	e.uring()
	return &e.Report
}

// compare adds the check c with the value have, or with the error from reading that value. It reports whether the value
// is too low.
func (e *examination) compare(c Check, have uint64, err error) bool {
	switch {
	case err != nil:
		c.Status, c.Note = Unknown, err.Error()
	case have < c.Need:
		c.Status, c.Have = Short, &have
	default:
		c.Status, c.Have = OK, &have
	}
	e.Checks = append(e.Checks, c)
	return c.Status == Short
}

func (e *examination) require(key string, need, advice uint64, note string) {
	values, err := e.sysctl(key, 1)
	if e.compare(Check{Name: key, Need: need, Note: note}, values[0], err) {
		e.Sysctl = append(e.Sysctl, Setting{key, strconv.FormatUint(advice, 10)})
	}
}

// roundUp returns the least power of two that is at least n.
func roundUp(n uint64) uint64 { return 1 << bits.Len64(max(n, 1)-1) }

func (e *examination) descriptors() {
	// The margin is a little more than the broker reserves for its store, its listeners and the clients that it refuses.
	files := e.Connections + min(e.Connections/32, 4096) + 256
	if e.compare(Check{Name: "open files (hard limit)", Need: files, Note: "this shell's; a service has its unit's LimitNOFILE"}, e.OpenFiles, nil) {
		e.LimitNOFILE = roundUp(files)
	}
	e.require("fs.nr_open", max(files, e.LimitNOFILE), roundUp(files), "the ceiling of that limit")
	all := files + max(files/8, 4096)
	e.require("fs.file-max", all, roundUp(all), "open files of all processes")
	e.require("fs.epoll.max_user_watches", files, roundUp(files), "one a connection")
}

// backlog checks that the kernel's queues let a sixteenth of the clients connect at once, as after a restart.
func (e *examination) backlog() {
	burst := min(max(e.Connections/16, 128), maxBacklog)
	advice := min(roundUp(burst), maxBacklog)
	e.require("net.core.somaxconn", burst, advice, "connections that wait to be accepted")
	e.require("net.ipv4.tcp_max_syn_backlog", burst, advice, "TCP handshakes under way")
	e.require("net.core.netdev_max_backlog", burst/4, roundUp(burst/4), "packets that wait for a core")
}

const conntrackMax = "net.netfilter.nf_conntrack_max"

func (e *examination) conntrack() {
	if e.lacks(conntrackMax) {
		e.Checks = append(e.Checks, Check{Name: conntrackMax, Status: OK, Note: "conntrack is not loaded; a firewall or NAT rule would load it"})
		return
	}
	entries := e.Connections + e.Connections/4 // closed connections stay in the table for a while
	e.require(conntrackMax, entries, roundUp(entries), "a full table drops new connections")
	e.require("net.netfilter.nf_conntrack_buckets", e.Connections/4, roundUp(e.Connections/4), "the size of its hash table")
}

func (e *examination) tcpMemory() {
	const key = "net.ipv4.tcp_mem"
	limits, err := e.sysctl(key, 3)
	pressure, most := limits[1], limits[2]
	need := (e.Connections*queueBytes + e.PageSize - 1) / e.PageSize
	adviseChange := e.compare(Check{Name: key, Need: need, Unit: "pages", Note: "its second value, above which TCP is throttled"}, min(pressure, most), err)
	advice := roundUp(need)
	if ram, ramErr := e.ram(); ramErr == nil {
		pages := ram / e.PageSize
		c := &e.Checks[len(e.Checks)-1]
		if err == nil && !adviseChange && most > pages {
			c.Status, c.Have, c.Note, adviseChange = Excess, &most, "its third value is more than all RAM; the unit is pages, not bytes", true
			advice = max(advice, pages/16) // the kernel's default
		}
		adviseChange = adviseChange && advice*3/2 <= pages // otherwise the RAM check fails, and no sysctl helps
	}
	if adviseChange {
		e.Sysctl = append(e.Sysctl, Setting{key, fmt.Sprint(advice*3/4, advice, advice*3/2)}) // the proportions of the kernel's defaults
	}
}

func (e *examination) memory() {
	need := baseBytes + e.Connections*(idleBytes+queueBytes)
	ram, err := e.ram()
	e.compare(Check{Name: "RAM", Need: need, Unit: "bytes", Note: "broker and kernel; TLS and waiting messages take more"}, ram, err)
	c := Check{Name: "cgroup memory limit", Need: need, Unit: "bytes", Note: "this shell's; a service has its unit's MemoryMax"}
	if limit, err := e.cgroupLimit(); err != nil || limit < unlimited {
		e.compare(c, limit, err)
		return
	}
	c.Status = OK
	e.Checks = append(e.Checks, c)
}

func (e *examination) uring() {
	note := "available, with --io uring"
	if e.Uring != nil {
		note = "not available, and only --io uring needs it: " + e.Uring.Error()
	}
	e.Checks = append(e.Checks, Check{Name: "io_uring", Status: Info, Note: note})
}
