package e2e

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"text/tabwriter"
	"time"

	. "github.com/weirmq/weir/cmd/weir/internal/weirtest"
)

// minSoakForGrowth is the shortest soak whose growth is judged. The broker's bounded caches must fill in its first two
// fifths.
const minSoakForGrowth = 20 * time.Minute

// gauge is a measurement that must not grow. Its level in the last three tenths of a soak may exceed its level in the
// three tenths before by at most slack, plus the fraction share of that earlier level.
type gauge struct {
	name  string
	unit  float64
	of    func(resourceUsage) int64
	slack int64
	share float64
}

var gauges = []gauge{
	{"goroutines", 1, func(v resourceUsage) int64 { return v.goroutines }, 5, 0},
	{"descriptors", 1, func(v resourceUsage) int64 { return v.descriptors }, 5, 0},
	{"store files", 1, func(v resourceUsage) int64 { return v.storeFiles }, 10, 0},
	{"heap MiB", 1 << 20, func(v resourceUsage) int64 { return v.heap }, 1 << 20, 0},
	{"store cache MiB", 1 << 20, func(v resourceUsage) int64 { return v.storeCache }, 16 << 20, 0}, // one memtable
	{"resident MiB", 1 << 20, func(v resourceUsage) int64 { return v.resident }, 0, 0.1},
	{"disk MiB", 1 << 20, func(v resourceUsage) int64 { return v.disk }, 16 << 20, 0.1},
}

// level returns the lower quartile of the samples. Backlogs, compactions and reloads raise some samples, but a leak
// raises all.
func (g gauge) level(samples []resourceUsage) float64 {
	var values []int64
	for _, v := range samples {
		values = append(values, g.of(v))
	}
	slices.Sort(values)
	return float64(values[len(values)/4])
}

// checkGrowth logs each gauge for every tenth of the samples, and judges them if the soak was long enough.
func checkGrowth(t *testing.T, samples []resourceUsage) {
	tenths := func(from, to int) []resourceUsage { return samples[len(samples)*from/10 : len(samples)*to/10] }
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', tabwriter.AlignRight)
	for _, g := range gauges {
		fmt.Fprintf(table, "%s\t", g.name)
		for i := range 10 {
			if window := tenths(i, i+1); len(window) > 0 {
				fmt.Fprintf(table, "%.4g\t", g.level(window)/g.unit)
			}
		}
		fmt.Fprintln(table)
	}
	Must(t, table.Flush())
	t.Logf("levels in %d samples, from first to last:\n%s", len(samples), &text)
	if *soakTime < minSoakForGrowth {
		return
	}
	early, late := tenths(4, 7), tenths(7, 10)
	t.Logf("the heap's growth since the warm-up:\n%s", late[len(late)-1].growthSince(early[0]))
	for _, g := range gauges {
		if was, is := g.level(early), g.level(late); is > was*(1+g.share)+float64(g.slack) {
			t.Errorf("%s grew from %.4g to %.4g", g.name, was/g.unit, is/g.unit)
		}
	}
}
