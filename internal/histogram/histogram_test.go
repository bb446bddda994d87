package histogram

import (
	"testing"
	"time"
)

func TestQuantiles(t *testing.T) {
	var h Histogram
	if got := h.Snapshot().Quantile(0.5); got != 0 {
		t.Errorf("the median of nothing is %v", got)
	}
	h.Observe(time.Hour, 5)
	earlier := h.Snapshot()
	h.Observe(time.Millisecond, 90) // exactly on a bound, which belongs to the lower bucket
	h.Observe(30*time.Millisecond, 10)
	s := h.Snapshot().Since(earlier)
	if s.Count() != 100 || s.Sum != 390*time.Millisecond {
		t.Errorf("%d events took %v", s.Count(), s.Sum)
	}
	for q, want := range map[float64]time.Duration{0.45: 750 * time.Microsecond, 0.9: time.Millisecond, 1: 50 * time.Millisecond} {
		if got := s.Quantile(q); got != want {
			t.Errorf("quantile %v is %v, want %v", q, got, want)
		}
	}
	if got := earlier.Quantile(0.5); got != 10*time.Second {
		t.Errorf("beyond the last bound, the median is %v", got)
	}
}
