package topic

import "strings"

// Seek reports whether topic matches filter. If not, next is a string above topic such
// that nothing between the two matches, or "" if nothing above topic does. A scan of
// sorted topics can so jump over whole branches.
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

// seekLevel returns the next place under parent where the level want can stand, given
// that rest does not begin with it. "a" and "a/…" need not be neighbours: "a-b" sorts between.
func seekLevel(parent, rest, want string) string {
	switch {
	case rest < want:
		return parent + want
	case rest < want+"/":
		return parent + want + "/"
	}
	return above(parent)
}

// above returns the least string above all that have the prefix, or "" if there is none.
// Every prefix given ends in an ASCII byte.
func above(prefix string) string {
	if prefix == "" {
		return ""
	}
	return prefix[:len(prefix)-1] + string(rune(prefix[len(prefix)-1]+1))
}

// Prefix returns a string with which every topic that matches filter begins.
func Prefix(filter string) string {
	if i := strings.IndexAny(filter, "+#"); i >= 0 {
		return strings.TrimSuffix(filter[:i], "/")
	}
	return filter
}
