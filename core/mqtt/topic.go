package mqtt

import (
	"encoding/binary"
	"math"
	"strings"
	"unicode/utf8"
)

const sharePrefix = "$share/"

// CheckTopic returns an error unless topic is a valid topic name for a PUBLISH.
func CheckTopic(topic string) error {
	if problem := textProblem(topic); problem != "" {
		return errorf(TopicNameInvalid, "the topic %s", problem)
	}
	if strings.ContainsAny(topic, "+#") { // [MQTT-3.3.2-2]
		return errorf(TopicNameInvalid, "the topic %.100q holds a wildcard", strings.Clone(topic))
	}
	return nil
}

// CheckFilter returns an error unless filter is a valid topic filter, which may be a shared one.
func CheckFilter(filter string) error {
	if problem := textProblem(filter); problem != "" {
		return malformed("a topic filter %s", problem)
	}
	group, rest, shared := SplitShared(filter)
	if shared && (group == "" || rest == "" || strings.ContainsAny(group, "+#")) { // [MQTT-4.8.2-1], [MQTT-4.8.2-2]
		return malformed("the filter %.100q is not of the form $share/GROUP/FILTER", filter)
	}
	for more := true; more; {
		var level string
		level, rest, more = strings.Cut(rest, "/")
		if len(level) > 1 && strings.ContainsAny(level, "+#") || level == "#" && more { // [MQTT-4.7.1-1], [MQTT-4.7.1-2]
			return malformed("the filter %.100q has a misplaced wildcard", filter)
		}
	}
	return nil
}

// SplitShared splits $share/GROUP/FILTER into its group and its filter. Any other filter is
// returned unchanged as rest.
func SplitShared(filter string) (group, rest string, shared bool) {
	rest, shared = strings.CutPrefix(filter, sharePrefix)
	if shared {
		group, rest, _ = strings.Cut(rest, "/")
	}
	return group, rest, shared
}

func textProblem(s string) string {
	switch {
	case s == "": // [MQTT-4.7.3-1]
		return "is empty"
	case len(s) > math.MaxUint16:
		return "is longer than 65,535 bytes"
	case !utf8.ValidString(s) || strings.IndexByte(s, 0) >= 0:
		return "is not UTF-8, or holds U+0000"
	}
	return ""
}

// needsCheck marks the bytes that make a topic need the full validation.
var needsCheck = func() (table [256]byte) {
	for c := range table {
		table[c] = bit(c == 0 || c == '+' || c == '#' || c >= utf8.RuneSelf, 1)
	}
	return table
}()

// plainTopic reports whether no byte of topic needs the full validation. It tests eight bytes at once where it can.
func plainTopic(topic []byte) bool {
	if len(topic) < 8 {
		var found byte
		for _, c := range topic {
			found |= needsCheck[c]
		}
		return found == 0
	}
	found := needCheck(binary.LittleEndian.Uint64(topic[len(topic)-8:]))
	for ; len(topic) > 8; topic = topic[8:] {
		found |= needCheck(binary.LittleEndian.Uint64(topic))
	}
	return found == 0
}

// needCheck returns 0 unless needsCheck marks one of the eight bytes in word. Subtracting 1 sets the high bit of an ASCII byte
// only if that byte is 0. '+' and '#' differ in one bit, so with that bit set both are '+'.
func needCheck(word uint64) uint64 {
	const ones = 0x0101010101010101
	wildcards := (word | ('+'^'#')*ones) ^ '+'*ones
	return (word | (word - ones) | (wildcards - ones)) & (0x80 * ones)
}

// topic reads a topic name, which may be empty.
func (r *reader) topic(what string) []byte {
	topic := r.binary(what)
	if plainTopic(topic) {
		return topic
	}
	if !validText(topic) {
		r.fail(MalformedPacket, "the %s is not UTF-8, or holds U+0000", what)
	}
	for _, c := range topic {
		if c == '+' || c == '#' { // [MQTT-3.3.2-2]
			r.fail(TopicNameInvalid, "the %s %.100q holds a wildcard", what, string(topic))
			break
		}
	}
	return topic
}

func (r *reader) filter() string {
	filter := string(r.binary("topic filter"))
	if err := CheckFilter(filter); err != nil && r.err == nil {
		*r = reader{err: err}
	}
	return filter
}
