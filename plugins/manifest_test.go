package plugins

import (
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"github.com/weirmq/weir/sdk/go/hook"
)

// matchLevels matches a topic in the simplest way, as a reference. "#" stands for any levels, at either end.
func matchLevels(filter, topic []string) bool {
	switch {
	case len(filter) == 0:
		return len(topic) == 0
	case filter[0] == "#":
		return matchLevels(filter[1:], topic) || len(topic) > 0 && matchLevels(filter, topic[1:])
	}
	return len(topic) > 0 && (filter[0] == "+" || filter[0] == topic[0]) && matchLevels(filter[1:], topic[1:])
}

func isTextSimply(s string) bool {
	return s != "" && len(s) < 1<<16 && utf8.ValidString(s) && !strings.Contains(s, "\x00")
}

func isFilterSimply(filter string) bool {
	levels := strings.Split(filter, "/")
	if slices.ContainsFunc(levels, func(l string) bool { return len(l) > 1 && strings.ContainsAny(l, "+#") }) || filter == "#/" {
		return false
	}
	at := slices.Index(levels, "#")
	return isTextSimply(filter) && strings.Count(filter, "#") <= 1 && (at <= 0 || at == len(levels)-1)
}

// FuzzManifest compares the manifests that are accepted, and the topics that they cover, with a simple model.
func FuzzManifest(f *testing.F) {
	for _, filter := range []string{"#", "a/#", "+/b", "$a/+", "#/b", "#/+/b", "#/", "#/#", "a/#/b", "a+", "", "\xff"} {
		for _, topic := range []string{"a", "a/b", "$a/b", "/ab"} {
			f.Add(uint16(hook.Transform|hook.Authenticate), uint16(0), filter, "M", topic)
		}
	}
	for _, hooks := range []uint16{0, 2, 16, 1023, 1024} {
		f.Add(hooks, uint16(2), "a", "", "a")
		f.Add(hooks, uint16(4), "", "\x00", "a")
	}
	f.Fuzz(func(t *testing.T, hooks, stable uint16, filter, method, topic string) {
		m := Manifest{Hooks: hook.Kind(hooks), Stable: hook.Kind(stable)}
		valid := hooks > 0 && hooks < 1024 && stable&^10 == 0
		if filter != "" {
			m.Filters, valid = []string{filter}, valid && isFilterSimply(filter)
		} else if hooks&16 != 0 {
			valid = false
		}
		if method != "" {
			m.Methods, valid = []string{method}, valid && hooks&1 != 0 && isTextSimply(method)
		}
		err := m.Check()
		if (err == nil) != valid || err != nil && strings.ContainsAny(err.Error(), "\n\x1b") {
			t.Fatalf("%+v: got %q", m, err)
		}
		if !valid || filter == "" || !isTextSimply(topic) || strings.ContainsAny(topic, "+#") {
			return
		}
		want := matchLevels(strings.Split(filter, "/"), strings.Split(topic, "/")) && (topic[0] != '$' || filter[0] == '$')
		if m.covers(topic) != want {
			t.Errorf("%q covers %q: want %t", filter, topic, want)
		}
	})
}
