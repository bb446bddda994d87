package cores

import (
	"runtime"
	"testing"
)

func TestSpareProcsAreNotCountedAsCores(t *testing.T) {
	t.Setenv("GOMAXPROCS", "")
	before := Count()
	AddSpareProcs()
	AddSpareProcs()
	if Count() != before || runtime.GOMAXPROCS(0) != before+2 {
		t.Errorf("%d cores before, and then %d cores and %d processors", before, Count(), runtime.GOMAXPROCS(0))
	}
}
