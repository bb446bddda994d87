package topic

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"pgregory.net/rapid"
)

// naive implements the matching rule in the simplest way, as a reference.
func naive(filter, topic string) bool {
	f, t := strings.Split(filter, "/"), strings.Split(topic, "/")
	if strings.HasPrefix(topic, "$") && (f[0] == "+" || f[0] == "#") {
		return false
	}
	for i, level := range f {
		if level == "#" {
			return true
		}
		if i == len(t) || level != "+" && level != t[i] {
			return false
		}
	}
	return len(f) == len(t)
}

// plainLevels includes the bytes that sort next to "/" and "$", and UTF-8 characters of every length.
var plainLevels = []string{"", "a", "a-", "a0", "b", "$s", "$", "%", " ", "é", "éa", "温", "😀"}

func names(extra ...string) *rapid.Generator[string] {
	levels := rapid.SliceOfN(rapid.SampledFrom(slices.Concat(extra, plainLevels)), 1, 4)
	return rapid.Map(levels, func(levels []string) string {
		if i := slices.Index(levels, "#"); i >= 0 {
			levels = levels[:i+1]
		}
		return strings.Join(levels, "/")
	}).Filter(func(s string) bool { return s != "" })
}

var topics, filters = names(), names("+", "+", "#")

func matches[T any](x *Index[T], topic string) (values []T) {
	for _, set := range x.Match(nil, topic) {
		for v := range set.All() {
			values = append(values, *v)
		}
	}
	return values
}

func countNodes[T any](n *node[T]) int {
	if n == nil {
		return 0
	}
	count, named := 1+countNodes(n.plus.Load()), n.named.Load()
	if named == nil {
		return count
	}
	for _, child := range named.few {
		count += countNodes(child.node)
	}
	if named.many != nil {
		for _, child := range named.many.Range {
			count += countNodes(child)
		}
	}
	return count
}

func TestIndexAgreesWithTheNaiveRule(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		x := New[string]()
		var entries []*Entry[string]
		pick := func(t *rapid.T) int {
			if len(entries) == 0 {
				t.SkipNow() // skips only this step: rapid draws another
			}
			return rapid.IntRange(0, len(entries)-1).Draw(t, "entry")
		}
		t.Repeat(map[string]func(*rapid.T){
			"add": func(t *rapid.T) {
				filter := filters.Draw(t, "filter")
				for range rapid.IntRange(1, 5).Draw(t, "copies") {
					entries = append(entries, &Entry[string]{Value: filter})
					x.Add(filter, entries[len(entries)-1])
				}
			},
			"replace": func(t *rapid.T) {
				i := pick(t)
				e := &Entry[string]{Value: entries[i].Value}
				x.Replace(e.Value, entries[i], e)
				entries[i] = e
			},
			"remove": func(t *rapid.T) {
				i := pick(t)
				x.Remove(entries[i].Value, entries[i])
				entries = slices.Delete(entries, i, i+1)
			},
			"": func(t *rapid.T) {
				topic := topics.Draw(t, "topic")
				if len(entries) > 0 && rapid.Bool().Draw(t, "near") {
					topic = near(t, entries[pick(t)].Value)
				}
				var want []string
				for _, e := range entries {
					if naive(e.Value, topic) {
						want = append(want, e.Value)
					}
				}
				if nodes := countNodes(&x.root); nodes > 1+2*len(entries) {
					t.Fatalf("%d filters take %d nodes", len(entries), nodes)
				}
				got := matches(x, topic)
				slices.Sort(got)
				if !slices.Equal(got, slices.Sorted(slices.Values(want))) {
					t.Fatalf("%q matched %q, want %q", topic, got, want)
				}
			},
		})
		for _, e := range entries {
			x.Remove(e.Value, e)
		}
		if x.exact.Size() != 0 || countNodes(&x.root) != 1 {
			t.Fatal("an empty index still holds nodes")
		}
	})
}

func TestSeekSkipsNoMatch(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		filter, all := filters.Draw(t, "filter"), rapid.SliceOfN(topics, 50, 200).Draw(t, "topics")
		for _, topic := range all {
			match, next := Seek(filter, topic)
			if match != naive(filter, topic) || match && !strings.HasPrefix(topic, Prefix(filter)) || next != "" && next <= topic {
				t.Fatalf("%q on %q: %v, %q", filter, topic, match, next)
			}
			for _, other := range all {
				if !match && other > topic && (next == "" || other < next) && naive(filter, other) {
					t.Fatalf("%q skips from %q to %q, past %q", filter, topic, next, other)
				}
			}
		}
	})
}

func TestAValueIsSeenOnceWhileOthersComeAndGo(t *testing.T) {
	x, steady := New[bool](), &Entry[bool]{Value: true}
	x.Add("a/+", steady)
	var done atomic.Bool
	go func() {
		defer done.Store(true)
		for range 300 {
			others := make([]Entry[bool], 20)
			for i := range others {
				x.Add("a/+", &others[i])
			}
			next := &Entry[bool]{Value: true}
			x.Replace("a/+", steady, next)
			steady = next
			for i := range others {
				x.Remove("a/+", &others[i])
			}
		}
	}()
	for !done.Load() {
		if n := len(slices.DeleteFunc(matches(x, "a/b"), func(steady bool) bool { return !steady })); n != 1 {
			t.Fatalf("seen %d times", n)
		}
	}
}

func BenchmarkSubscribe(b *testing.B) {
	for name, filter := range map[string]func(int) string{
		"one parent": func(i int) string { return fmt.Sprintf("site/%d/#", i) },
		"one topic":  func(int) string { return "news" },
	} {
		for _, size := range []int{1000, 1_000_000} {
			b.Run(fmt.Sprint(name, "/", size), func(b *testing.B) {
				x := New[int]()
				for i := range size {
					x.Add(filter(i), new(Entry[int]))
				}
				for extra := filter(size); b.Loop(); {
					e := new(Entry[int])
					x.Add(extra, e)
					x.Remove(extra, e)
				}
			})
		}
	}
}
