package servecmd

import (
	"math"
	"os"
	"runtime/debug"

	"github.com/weirmq/weir/cmd/weir/internal/config"
	"github.com/weirmq/weir/cmd/weir/internal/doctor"
	"github.com/weirmq/weir/core"
)

// limitHeap returns the memory that the Go runtime is to stay within. Unless GOMEMLIMIT has said, that is
// three quarters of what the process may have: sockets and plugins count too, and the collector would
// otherwise let the heap grow to twice what is in use.
func limitHeap() int64 {
	if os.Getenv("GOMEMLIMIT") == "" {
		if most, err := (&doctor.Machine{Root: os.DirFS("/")}).Memory(); err == nil {
			debug.SetMemoryLimit(int64(min(most, math.MaxInt64) / 4 * 3))
		}
	}
	return debug.SetMemoryLimit(-1)
}

// fitBudgets lowers the budgets that are at their defaults to what fits in a heap, and reports whether it had to.
func fitBudgets(limits *core.Limits, heap int64, from config.Sources) bool {
	const least = 1 << 20
	was := *limits
	if from["output-budget"] == "" {
		limits.OutputBudget = min(limits.OutputBudget, max(heap/4, least))
	}
	if from["input-budget"] == "" {
		limits.InputBudget = min(limits.InputBudget, max(heap/8, least))
	}
	return *limits != was
}
