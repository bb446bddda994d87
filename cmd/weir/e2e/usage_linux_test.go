package e2e

import (
	"cmp"
	"fmt"
	"io/fs"
	"maps"
	"math"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
	"github.com/weirmq/weir/internal/mqtttest"
)

// heapAllowance is how far the heap may stay above where it was. It covers the profile's sampling,
// and buffers that are made on first use and kept.
const heapAllowance = 4 << 20

// profileTimeout is long because a heap profile names thousands of stacks, which takes seconds of processor time.
const profileTimeout = 5 * mqtttest.Patience

// fineHeapProfile must be in the environment of a broker whose usage is measured. At the default sampling rate, a heap
// profile is too coarse to show a leak.
const fineHeapProfile = "GODEBUG=memprofilerate=16384"

// storeBuffers matches the functions that allocate Pebble's memtables, block cache, batch and log blocks.
var storeBuffers = regexp.MustCompile(`pebble/v2/(internal/(manual|cache|rawalloc)|record)\.`)

// resourceUsage is the resources that a running broker uses. Sizes are in bytes.
type resourceUsage struct {
	goroutines int64
	// descriptors leaves out storeFiles, the open files in the data folder, which come and go with Pebble's tables.
	descriptors, storeFiles int64
	// heap is the live heap after a garbage collection, without storeCache. storeCache is Pebble's bounded buffers; its
	// memtables and block cache are on the Go heap only in a build without cgo.
	heap, storeCache       int64
	resident, peakResident int64
	disk                   int64

	heapBy map[string]int64 // by the function that allocated it
}

func mebibytes(n int64) float64 { return float64(n) / (1 << 20) }

func (v resourceUsage) String() string {
	return fmt.Sprintf("%d goroutines, %d descriptors and %d store files, heap %.1f MiB and store cache %.1f MiB, resident %.1f MiB (peak %.1f), disk %.1f MiB",
		v.goroutines, v.descriptors, v.storeFiles, mebibytes(v.heap), mebibytes(v.storeCache), mebibytes(v.resident), mebibytes(v.peakResident), mebibytes(v.disk))
}

// measureUsage measures the broker. The figures include the one admin connection that asks for them.
func measureUsage(s *Server) (v resourceUsage) {
	s.T.Helper()
	client := &http.Client{Transport: &http.Transport{MaxConnsPerHost: 1}, Timeout: profileTimeout}
	defer client.CloseIdleConnections()
	get := func(path string) string {
		text, err := s.Request(client, "GET", path, "")
		Must(s.T, err)
		return text
	}
	get("/debug/pprof/threadcreate?gc=1") // it takes two collections to empty a sync.Pool
	Must(s.T, v.readHeap(get("/debug/pprof/heap?gc=1&debug=1")))
	v.goroutines = numberAfter(s, get("/debug/pprof/goroutine?debug=1"), "goroutine profile: total")

	process := "/proc/" + strconv.Itoa(s.Cmd.Process.Pid)
	status, err := os.ReadFile(process + "/status")
	Must(s.T, err)
	v.resident, v.peakResident = numberAfter(s, string(status), "VmRSS:")<<10, numberAfter(s, string(status), "VmHWM:")<<10
	v.descriptors, v.storeFiles = openFiles(s, process+"/fd")
	v.disk = folderSize(s.Data)
	return v
}

// awaitUsage waits until goroutines and descriptors are no more than before, and the heap is within heapAllowance.
func awaitUsage(s *Server, before resourceUsage) {
	s.T.Helper()
	// A measurement keeps the broker busy. The pause lets it become idle, which the goroutine that trims its heap waits for.
	const pause = 300 * time.Millisecond
	for deadline := time.Now().Add(mqtttest.Patience); ; time.Sleep(pause) {
		now := measureUsage(s)
		if now.goroutines <= before.goroutines && now.descriptors <= before.descriptors && now.heap <= before.heap+heapAllowance {
			return
		}
		if time.Now().After(deadline) {
			stacks, _ := s.Request(&http.Client{Timeout: mqtttest.Patience}, "GET", "/debug/pprof/goroutine?debug=1", "")
			s.T.Fatalf("the broker does not return to where it was\nbefore: %v\n   now: %v\n%s%s", before, now, now.growthSince(before), stacks)
		}
	}
}

// numberAfter returns the number that follows a label.
func numberAfter(s *Server, text, label string) (n int64) {
	s.T.Helper()
	_, rest, _ := strings.Cut(text, label)
	if _, err := fmt.Sscan(rest, &n); err != nil {
		s.T.Fatalf("no number follows %q in %.200q", label, text)
	}
	return n
}

func openFiles(s *Server, dir string) (others, stored int64) {
	s.T.Helper()
	entries, err := os.ReadDir(dir)
	Must(s.T, err)
	data, err := filepath.EvalSymlinks(s.Data)
	Must(s.T, err)
	for _, entry := range entries {
		switch target, err := os.Readlink(filepath.Join(dir, entry.Name())); {
		case err != nil: // closed meanwhile
		case strings.HasPrefix(target, data):
			stored++
		default:
			others++
		}
	}
	return others, stored
}

// folderSize adds up the sizes of the files below dir. It skips files that are deleted while it counts.
func folderSize(dir string) (size int64) {
	_ = filepath.Walk(dir, func(_ string, info fs.FileInfo, err error) error {
		if err == nil && info.Mode().IsRegular() {
			size += info.Size()
		}
		return nil
	})
	return size
}

// readHeap adds up a heap profile in its text form, where each sample is a line of counts and then its stack.
func (v *resourceUsage) readHeap(profile string) error {
	header, samples, _ := strings.Cut(profile, "\n")
	_, period, _ := strings.Cut(header, "@ heap/")
	twiceRate, err := strconv.ParseFloat(period, 64)
	if err != nil {
		return fmt.Errorf("the heap profile begins with %.100q", header)
	}
	v.heapBy = map[string]int64{}
	for sample := range strings.SplitSeq(samples, "\n\n") {
		var objects, bytes float64
		if _, err := fmt.Sscanf(sample, "%g: %g", &objects, &bytes); err != nil || objects == 0 {
			continue
		}
		chance := 1 - math.Exp(-bytes/objects/(twiceRate/2)) // the chance that an object of this size is sampled
		size, function := int64(bytes/chance), ""
		if fields := strings.SplitN(sample, "\t", 4); len(fields) == 4 {
			function, _, _ = strings.Cut(fields[2], "+0x")
		}
		if storeBuffers.MatchString(function) {
			v.storeCache += size
			continue
		}
		v.heap += size
		v.heapBy[strings.Clone(function)] += size // without the clone, the key would keep the whole profile alive
	}
	return nil
}

// growthSince lists the functions whose share of the heap has grown most.
func (v resourceUsage) growthSince(before resourceUsage) string {
	growth := func(function string) int64 { return v.heapBy[function] - before.heapBy[function] }
	functions := slices.SortedFunc(maps.Keys(v.heapBy), func(a, b string) int { return cmp.Compare(growth(b), growth(a)) })
	var list strings.Builder
	for _, function := range functions[:min(len(functions), 5)] {
		fmt.Fprintf(&list, "%+8d KiB  %s\n", growth(function)>>10, function)
	}
	return list.String()
}
