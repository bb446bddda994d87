package hook

import "strings"

// Match reports whether a topic matches a valid filter. As in MQTT, "a/#" matches "a", and a
// wildcard in the first level matches no topic that begins with "$".
func Match(filter, topic string) bool {
	if strings.HasPrefix(topic, "$") && !strings.HasPrefix(filter, "$") {
		return false
	}
	t := 0
	for f := range len(filter) {
		switch want := filter[f]; {
		case t < len(topic) && want == topic[t] && want != '+' && want != '#':
			t++
		case want == '+':
			for t < len(topic) && topic[t] != '/' {
				t++
			}
		default:
			return want == '#' || t == len(topic) && filter[f:] == "/#"
		}
	}
	return t == len(topic)
}

// ValidFilter reports whether a filter is not empty and uses its wildcards correctly.
func ValidFilter(filter string) bool {
	for rest, more := filter, true; more; {
		var level string
		level, rest, more = strings.Cut(rest, "/")
		if len(level) > 1 && strings.ContainsAny(level, "+#") || level == "#" && more {
			return false
		}
	}
	return filter != ""
}
