// Package topicfilter has the operations on topic filters that access rules need. The filters must
// be valid. The functions append to a buffer, so that a caller on the hot path can use a buffer on its stack.
package topicfilter

import "strings"

// Expand appends pattern with each %u and %c replaced. Placeholders within the values are not replaced.
func Expand(dst []byte, pattern, username, clientID string) []byte {
	for {
		i := Placeholder(pattern)
		if i < 0 {
			return append(dst, pattern...)
		}
		value := username
		if pattern[i+1] == 'c' {
			value = clientID
		}
		dst, pattern = append(append(dst, pattern[:i]...), value...), pattern[i+2:]
	}
}

// Placeholder returns the offset of the first %u or %c, or -1.
func Placeholder(pattern string) int {
	for i := range len(pattern) - 1 {
		if pattern[i] == '%' && (pattern[i+1] == 'u' || pattern[i+1] == 'c') {
			return i
		}
	}
	return -1
}

// Fits reports whether a value may replace a placeholder in a pattern that grants access. It may
// not if it is empty, holds a wildcard or a "/", or would make the filter begin with "$". Such a
// value would grant topics that are not the client's own.
func Fits(pattern, placeholder, value string) bool {
	if !strings.Contains(pattern, placeholder) {
		return true
	}
	return value != "" && !HasWildcard(value) && strings.IndexByte(value, '/') < 0 &&
		(value[0] != '$' || !strings.HasPrefix(pattern, placeholder))
}

// Reserved reports whether a topic is $SYS or below it, where only the broker publishes.
func Reserved(topic string) bool { return topic == "$SYS" || strings.HasPrefix(topic, "$SYS/") }

// ReservedFor is Reserved with one exception: a client may publish to its own BridgeState topic. clientID is empty for a
// publisher that is not a client.
func ReservedFor(topic, clientID string) bool {
	return Reserved(topic) && (clientID == "" || topic != BridgeState(clientID))
}

// BridgeState returns the topic on which a bridge, by Mosquitto's convention, says whether it is connected.
func BridgeState(clientID string) string { return "$SYS/broker/connection/" + clientID + "/state" }

// HasWildcard reports whether s holds "+" or "#".
func HasWildcard(s string) bool {
	return strings.IndexByte(s, '+') >= 0 || strings.IndexByte(s, '#') >= 0
}

// Intersect appends the filter that matches exactly the topics that both a and b match. It reports
// false if there are no such topics.
func Intersect(dst []byte, a, b string) (both []byte, overlap bool) {
	if strings.HasPrefix(a, "$") != strings.HasPrefix(b, "$") { // [MQTT-4.7.2-1]
		return dst, false
	}
	for start := len(dst); ; dst = append(dst, '/') {
		levelA, restA, moreA := strings.Cut(a, "/")
		levelB, restB, moreB := strings.Cut(b, "/")
		switch {
		case levelA == "#":
			return append(dst, b...), true
		case levelB == "#":
			return append(dst, a...), true
		case levelA == "+":
			dst = append(dst, levelB...)
		case levelB == "+", levelA == levelB:
			dst = append(dst, levelA...)
		default:
			return dst, false
		}
		if !moreA || !moreB { // "a/#" matches "a", but no topic is empty
			return dst, (!moreA || restA == "#") && (!moreB || restB == "#") && len(dst) > start
		}
		a, b = restA, restB
	}
}
