package topic

import "strings"

// Seek reports whether topic matches filter. If it does not, next tells a scan of sorted topics
// where to continue: next sorts after topic, and no topic between the two matches. next is "" if no
// later topic can match. The scan can therefore skip whole branches.
func Seek(filter, topic string) (matches bool, next string) {
	if strings.HasPrefix(topic, "$") && (filter[0] == '+' || filter[0] == '#') { // [MQTT-4.7.2-1]
		return false, above("$")
	}
	for start := 0; ; {
		want, restOfFilter, moreFilter := strings.Cut(filter, "/")
		level, _, moreTopic := strings.Cut(topic[start:], "/")
		parent, end := topic[:start], start+len(level)
		switch {
		case want == "#":
			return true, ""
		case want != "+" && want != level:
			return false, seekLevel(parent, topic[start:], want)
		case moreTopic && !moreFilter:
			return false, above(topic[:end+1])
		case !moreTopic && (!moreFilter || restOfFilter == "#"):
			return true, ""
		case !moreTopic:
			return false, topic + "\x00"
		}
		filter, start = restOfFilter, end+1
	}
}

// seekLevel returns the next possible topic under parent whose next level is want, given that rest
// does not begin with that level. "a" and "a/…" need not be adjacent in sorted order: "a-b" sorts between them.
func seekLevel(parent, rest, want string) string {
	switch {
	case rest < want:
		return parent + want
	case rest < want+"/":
		return parent + want + "/"
	}
	return above(parent)
}

// above returns the smallest string that sorts after every string with the prefix, or "" if there
// is none. The prefix must be empty or end in an ASCII byte.
func above(prefix string) string {
	if prefix == "" {
		return ""
	}
	return prefix[:len(prefix)-1] + string(rune(prefix[len(prefix)-1]+1))
}

// Prefix returns a prefix that all the topics that match filter have in common.
func Prefix(filter string) string {
	if i := strings.IndexAny(filter, "+#"); i >= 0 {
		return strings.TrimSuffix(filter[:i], "/")
	}
	return filter
}
