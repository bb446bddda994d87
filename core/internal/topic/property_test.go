package topic

import (
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"
)

// near draws a topic that matches the filter or nearly matches it. An independently drawn topic
// would rarely do so.
func near(t *rapid.T, filter string) string {
	levels := strings.Split(filter, "/")
	for i, level := range levels {
		if level == "+" || level == "#" || rapid.IntRange(0, 7).Draw(t, "stray") == 7 {
			levels[i] = rapid.SampledFrom(plainLevels).Draw(t, "level")
		}
	}
	levels = append(levels, rapid.SampledFrom(plainLevels).Draw(t, "deeper"))
	if topic := strings.Join(levels[:len(levels)-rapid.SampledFrom([]int{1, 1, 0, 2}).Draw(t, "fewer")], "/"); topic != "" {
		return topic
	}
	return "/"
}

// scan searches sorted topics in the way that the store does.
func scan(filter string, sorted []string) (found []string) {
	for i, _ := slices.BinarySearch(sorted, Prefix(filter)); i < len(sorted) && strings.HasPrefix(sorted[i], Prefix(filter)); {
		match, next := Seek(filter, sorted[i])
		switch {
		case match:
			found, i = append(found, sorted[i]), i+1
		case next == "":
			return found
		default:
			i, _ = slices.BinarySearch(sorted, next)
		}
	}
	return found
}

func TestAScanFindsWhatTheNaiveRuleDoes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		wanted := rapid.SliceOfN(filters, 1, 4).Draw(t, "filters")
		var sorted []string
		t.Repeat(map[string]func(*rapid.T){
			"add": func(t *rapid.T) {
				for _, filter := range wanted {
					sorted = append(sorted, near(t, filter))
				}
				slices.Sort(sorted)
				sorted = slices.Compact(sorted)
			},
			"remove": func(t *rapid.T) {
				i := rapid.IntRange(0, len(sorted)).Draw(t, "topic")
				sorted = slices.Delete(sorted, i, min(i+1, len(sorted)))
			},
			"": func(t *rapid.T) {
				for _, filter := range wanted {
					want := slices.DeleteFunc(slices.Clone(sorted), func(topic string) bool { return !naive(filter, topic) })
					if got := scan(filter, sorted); !slices.Equal(got, want) {
						t.Fatalf("%q found %q, want %q", filter, got, want)
					}
				}
			},
		})
	})
}

// tagged is a value that records its filter. If stays is set, the value may be replaced, but is never removed.
type tagged struct {
	filter string
	stays  bool
}

// churn adds and removes entries under the passing filters, and replaces the staying entries.
func churn(x *Index[tagged], staying []*Entry[tagged], passing []string) {
	entries := make([]*Entry[tagged], len(passing))
	for i, filter := range passing {
		entries[i] = &Entry[tagged]{Value: tagged{filter, false}}
		x.Add(filter, entries[i])
	}
	for i, old := range staying {
		staying[i] = &Entry[tagged]{Value: old.Value}
		x.Replace(old.Value.filter, old, staying[i])
	}
	for _, e := range entries {
		x.Remove(e.Value.filter, e)
	}
}

func TestReadersSeeWhatStaysWhileTheTreeChanges(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		x, stay := New[tagged](), rapid.SliceOfN(filters, 1, 6).Draw(t, "staying")
		passing := rapid.SliceOfN(rapid.OneOf(filters, rapid.SampledFrom(stay)), 5, 30).Draw(t, "passing")
		var staying []*Entry[tagged]
		for _, filter := range stay {
			staying = append(staying, &Entry[tagged]{Value: tagged{filter, true}})
			x.Add(filter, staying[len(staying)-1])
		}
		var readers sync.WaitGroup
		var reading atomic.Int32
		defer readers.Wait()
		for _, topic := range []string{near(t, stay[0]), near(t, passing[0])} {
			want := slices.Sorted(slices.Values(slices.DeleteFunc(slices.Clone(stay), func(filter string) bool { return !naive(filter, topic) })))
			reading.Add(1)
			readers.Go(func() {
				defer reading.Add(-1)
				for range 200 {
					var got []string
					for _, v := range matches(x, topic) {
						if v.stays || !naive(v.filter, topic) {
							got = append(got, v.filter)
						}
					}
					slices.Sort(got)
					if !slices.Equal(got, want) {
						t.Errorf("%q matched %q, want %q", topic, got, want)
						return
					}
				}
			})
		}
		for reading.Load() > 0 {
			churn(x, staying, passing)
		}
	})
}
