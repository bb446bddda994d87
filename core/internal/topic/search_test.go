package topic

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// With so few different levels, the filters overlap, and the tree forks and merges all the time.
var overlappingFilters = rapid.Custom(func(t *rapid.T) string {
	levels := rapid.SliceOfN(rapid.SampledFrom([]string{"a", "a", "+", "+", "ab", ""}), 1, 6).Draw(t, "levels")
	return strings.Join(levels, "/") + rapid.SampledFrom([]string{"/a", "/+", "/#"}).Draw(t, "last")
})

func TestASearchInPartsEndsUpToDate(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		x, topic := New[string](), strings.Repeat("a/", rapid.IntRange(1, 6).Draw(t, "depth"))+"a"
		var entries []*Entry[string]
		change := func(additions int) {
			for _, filter := range rapid.SliceOfN(overlappingFilters, 0, additions).Draw(t, "added") {
				entries = append(entries, &Entry[string]{Value: filter})
				x.Add(filter, entries[len(entries)-1])
			}
			for len(entries) > 0 && rapid.Bool().Draw(t, "remove") {
				i := rapid.IntRange(0, len(entries)-1).Draw(t, "removed")
				x.Remove(entries[i].Value, entries[i])
				entries = slices.Delete(entries, i, i+1)
			}
		}
		change(60)
		var s Search[string]
		s.Begin(x, topic, 1)
		for range rapid.IntRange(1, 20).Draw(t, "parts with changes") {
			change(3)
			s.Continue(topic, 1)
		}
		for !s.Done() {
			s.Continue(topic, 1)
		}

		var got, want []string
		for _, set := range s.Sets {
			for filter := range set.All() {
				got = append(got, *filter)
			}
		}
		for _, e := range entries {
			if naive(e.Value, topic) {
				want = append(want, e.Value)
			}
		}
		slices.Sort(got)
		slices.Sort(want)
		if !slices.Equal(got, want) {
			t.Fatalf("%q matched %q, want %q", topic, got, want)
		}
	})
}

func TestANodeKeepsItsChildrenAsTheyGrowManyAndFewAgain(t *testing.T) {
	x, entries := New[int](), make([]Entry[int], 3*maxFew)
	check := func(present int) {
		t.Helper()
		for i := range entries {
			if got := matches(x, fmt.Sprint("site/", i, "/temp")); slices.Equal(got, []int{i}) != (i < present) {
				t.Fatalf("with %d filters, topic %d matched %v", present, i, got)
			}
		}
	}
	for i := range entries {
		entries[i].Value = i
		x.Add(fmt.Sprint("site/", i, "/+"), &entries[i])
		check(i + 1)
	}
	for i := len(entries) - 1; i >= 0; i-- {
		x.Remove(fmt.Sprint("site/", i, "/+"), &entries[i])
		check(i)
	}
}
