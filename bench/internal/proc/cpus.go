package proc

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// CPUs is a set of CPUs by their numbers.
type CPUs []int

const maxCPU = 1023

// ParseCPUs parses a list such as 0,2-5. This process must be allowed to use all of those CPUs. For
// an empty text it returns nil.
func ParseCPUs(text string) (cpus CPUs, err error) {
	if text == "" {
		return nil, nil
	}
	allowed := Allowed()
	for item := range strings.SplitSeq(text, ",") {
		from, to, isRange := strings.Cut(item, "-")
		if !isRange {
			to = from
		}
		first, firstErr := strconv.Atoi(from)
		last, lastErr := strconv.Atoi(to)
		if firstErr != nil || lastErr != nil || first > last || last > maxCPU {
			return nil, fmt.Errorf("%q is not a list of CPUs like 0 or 0,2-5", text)
		}
		for cpu := first; cpu <= last; cpu++ {
			if !slices.Contains(allowed, cpu) {
				return nil, fmt.Errorf("CPU %d is not among those that this process may use: %v", cpu, allowed)
			}
			cpus = append(cpus, cpu)
		}
	}
	return cpus, nil
}
