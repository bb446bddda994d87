package aclfile

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/weirmq/weir/sdk/go/hook"
)

func TestDecide(t *testing.T) {
	for _, test := range []struct {
		name, rules, user, id, topic string
		line                         int
	}{
		{"own deny before own grant", "user u;topic #;topic deny a", "u", "c", "a", 3},
		{"own grant before pattern deny", "pattern deny a;user u;topic a", "u", "c", "a", 3},
		{"pattern deny before pattern grant", "pattern a;pattern deny a", "u", "c", "a", 2},
		{"a grant of the other access decides nothing", "user u;topic write a;pattern deny a", "u", "c", "a", 3},
		{"leading lines are for anonymous clients", "topic a", "u", "c", "a", 0},
		{"placeholders are only for patterns", "topic %c", "", "c", "c", 0},
		{"inside a level", "pattern %u-%c%", "u", "c", "u-c%", 1},
		{"values are not expanded", "pattern %u", "%c", "c", "c", 0},
		{"no name", "pattern a/%u", "", "c", "a/", 0},
		{"wildcards and $", "topic #;topic +/a", "", "c", "$SYS/a", 0},
		{"a name cannot reach $", "pattern %u/#", "$SYS", "c", "$SYS/a", 0},
		{"a name may have $ further on", "pattern a/%u", "$x", "c", "a/$x", 1},
		{"a name with $ is still denied", "pattern $x/#;pattern deny %u/a", "$x", "c", "$x/a", 2},
		{"a wildcard id", "pattern a/%c", "u", "+", "a/b", 0},
		{"a wildcard id loses all patterns", "pattern a/%u", "u", "#", "a/u", 0},
		{"a wildcard name", "pattern a/%u", "+", "c", "a/b", 0},
		{"a wildcard name keeps other patterns", "pattern a/%c", "OU=a+OU=b,1.2=#00", "c", "a/c", 1},
		{"a wildcard name is denied widely", "pattern a/#;pattern deny a/%u/key", "x+", "c", "a/x/key", 2},
		{"a wildcard id keeps own lines", "user u;topic a", "u", "#", "a", 2},
		{"a wildcard id is denied widely", "pattern deny a/%c/key", "u", "x+", "a/x/key", 1},
		{"an id with a slash", "pattern a/%c", "u", "b/c", "a/b/c", 0},
		{"an id with a slash keeps other patterns", "pattern a/%u", "u", "b/c", "a/u", 1},
		{"an id with a slash is still denied", "pattern a/#;pattern deny a/%c/key", "u", "b/c", "a/b/c/key", 2},
		{"a long id", "pattern %c/#", "u", longValue, longValue, 1},
	} {
		f, err := Parse("f", strings.ReplaceAll(test.rules, ";", "\n"))
		if err != nil {
			t.Fatal(err)
		}
		if got := lineOf(f.Decide(&hook.Client{ID: test.id, Username: test.user}, test.topic, Read)); got != test.line {
			t.Errorf("%s: got line %d, want %d", test.name, got, test.line)
		}
	}
}

func TestSubscribeSeesOwnGrantsUnderPatternDenials(t *testing.T) {
	for _, denials := range []string{"pattern deny #", "pattern deny +\ntopic deny +/+/#"} {
		f, err := Parse("f", "topic read a\n"+denials)
		if err != nil {
			t.Fatal(err)
		}
		if r, open := f.DecideFilter(new(hook.Client), "#"); lineOf(r) != 1 || !open {
			t.Errorf("%q: got line %d, open %v", denials, lineOf(r), open)
		}
	}
}

func lineOf(r *Rule) int {
	if r == nil {
		return 0
	}
	return r.Line
}

func filters(levels ...string) *rapid.Generator[string] {
	return rapid.Custom(func(t *rapid.T) string {
		parts := rapid.SliceOfN(rapid.SampledFrom(levels), 0, 3).Draw(t, "levels")
		if rapid.Bool().Draw(t, "endless") {
			parts = append(parts, "#")
		}
		return strings.Join(parts, "/")
	}).Filter(hook.ValidFilter)
}

// allTopics returns all topics made of the levels that the generated filters can name, plus one
// other level. The topics go one level deeper than the filters.
func allTopics() (topics []string) {
	levels := []string{"a", "aa", "", "$s", "other"}
	for last, depth := levels, 1; depth <= 4; depth++ {
		topics = append(topics, last...)
		var next []string
		for _, topic := range last {
			for _, level := range levels {
				next = append(next, topic+"/"+level)
			}
		}
		last = next
	}
	return slices.DeleteFunc(topics, func(topic string) bool { return topic == "" })
}

type modelRule struct{ keyword, access, filter string }

// model applies the rules as the manual states them, for the client "a" of the user "a".
func model(rules []modelRule, topic string) (line int) {
	for _, keyword := range []string{"topic", "pattern"} {
		for _, access := range []string{"deny", "read"} {
			for i, r := range rules {
				if r.keyword != keyword || !strings.HasPrefix(r.access, access) {
					continue
				}
				if hook.Match(strings.ReplaceAll(strings.ReplaceAll(r.filter, "%u", "a"), "%c", "a"), topic) {
					return i + 2
				}
			}
		}
	}
	return 0
}

func TestAgainstBruteForce(t *testing.T) {
	topics, client := allTopics(), &hook.Client{ID: "a", Username: "a"}
	plain, patterns := filters("a", "aa", "", "$s", "+", "+"), filters("a", "", "$s", "+", "+", "%u", "a%c")
	rapid.Check(t, func(t *rapid.T) {
		rules, text := make([]modelRule, rapid.IntRange(0, 24).Draw(t, "rules")), "user a\n"
		for i := range rules {
			access := rapid.SampledFrom([]string{"deny", "deny", "read", "readwrite", "write"}).Draw(t, "access")
			if rapid.Bool().Draw(t, "own") {
				rules[i] = modelRule{"topic", access, plain.Draw(t, "filter")}
			} else {
				rules[i] = modelRule{"pattern", access, patterns.Draw(t, "pattern")}
			}
			text += fmt.Sprintln(rules[i].keyword, access, rules[i].filter)
		}
		f, err := Parse("f", text)
		if err != nil {
			t.Fatal(err)
		}
		var readable, undenied []string
		for _, topic := range topics {
			r := f.Decide(client, topic, Read)
			if want := model(rules, topic); lineOf(r) != want {
				t.Fatalf("%sreading %q: got line %d, want %d", text, topic, lineOf(r), want)
			}
			if grants(r) {
				readable = append(readable, topic)
			}
			if r == nil || grants(r) {
				undenied = append(undenied, topic)
			}
		}
		for _, filter := range rapid.SliceOfN(plain, 20, 20).Draw(t, "filters") {
			under := func(topic string) bool { return hook.Match(filter, topic) }
			r, open := f.DecideFilter(client, filter)
			if grants(r) != slices.ContainsFunc(readable, under) || open != slices.ContainsFunc(undenied, under) {
				t.Fatalf("%ssubscribing to %q: got line %d, open %v", text, filter, lineOf(r), open)
			}
		}
	})
}
