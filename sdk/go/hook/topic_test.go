package hook

import (
	"strings"
	"testing"
)

// matchLevels implements the matching rule as the specification states it.
func matchLevels(filter, topic []string) bool {
	switch {
	case len(filter) == 0:
		return len(topic) == 0
	case filter[0] == "#":
		return true
	}
	return len(topic) > 0 && (filter[0] == "+" || filter[0] == topic[0]) && matchLevels(filter[1:], topic[1:])
}

func paths(levels ...string) []string {
	all := levels
	for last := levels; strings.Count(last[0], "/") < 2; all = append(all, last...) {
		var longer []string
		for _, path := range last {
			for _, level := range levels {
				longer = append(longer, path+"/"+level)
			}
		}
		last = longer
	}
	return all
}

func TestMatchAgreesWithAPlainMatcher(t *testing.T) {
	for _, filter := range paths("", "a", "ab", "$a", "+", "#") {
		for _, topic := range paths("", "a", "ab", "$a", "+") {
			want := matchLevels(strings.Split(filter, "/"), strings.Split(topic, "/")) && (!strings.HasPrefix(topic, "$") || strings.HasPrefix(filter, "$"))
			if ValidFilter(filter) && Match(filter, topic) != want {
				t.Errorf("%q matches %q: want %v", filter, topic, want)
			}
		}
	}
}

func TestValidFilter(t *testing.T) {
	for filter, want := range map[string]bool{"#": true, "+/+": true, "/": true, "a/#": true, "": false, "a#": false, "#/a": false, "a/+b": false} {
		if ValidFilter(filter) != want {
			t.Errorf("%q: want %v", filter, want)
		}
	}
}
