package servecmd

import (
	"cmp"
	"math"
	"os"
	"runtime/debug"

	"github.com/weirmq/weir/cmd/weir/internal/config"
	"github.com/weirmq/weir/cmd/weir/internal/doctor"
	"github.com/weirmq/weir/core"
)

// limitHeap sets the Go runtime's memory limit, and returns it. Without a limit, the collector would let the heap grow to
// twice what is in use. Unless GOMEMLIMIT is set, the limit is three quarters of the memory that the process may use,
// which leaves room for sockets and plugins.
func limitHeap() int64 {
	if os.Getenv("GOMEMLIMIT") == "" {
		if most, err := (&doctor.Machine{Root: os.DirFS("/")}).Memory(); err == nil {
			debug.SetMemoryLimit(int64(min(most, math.MaxInt64) / 4 * 3))
		}
	}
	return debug.SetMemoryLimit(-1)
}

// fitBudgets fits the limits that the user has not set to the heap limit. It reports whether it has lowered the default of
// the input budget or the output budget.
func fitBudgets(limits *core.Limits, heap int64, from config.Sources) bool {
	const least = 1 << 20
	if heap != math.MaxInt64 { // otherwise the memory is unknown, and these three stay without a limit
		limits.SessionBudget = cmp.Or(limits.SessionBudget, max(heap/6, least))
		limits.SubscriptionBudget = cmp.Or(limits.SubscriptionBudget, max(heap/6, least))
		// Retained messages are on disk, and are read through a cache of a fixed size, so each may have less memory.
		limits.MaxRetained = cmp.Or(limits.MaxRetained, max(heap, least)/256)
	}
	was := *limits
	if from["output-budget"] == "" {
		limits.OutputBudget = min(limits.OutputBudget, max(heap/4, least))
	}
	if from["input-budget"] == "" {
		limits.InputBudget = min(limits.InputBudget, max(heap/8, least))
	}
	return *limits != was
}
