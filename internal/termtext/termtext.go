// Package termtext makes text that users chose, such as client ids, topics and payloads, safe to
// print: it can neither command a terminal, nor start a line, nor hide among other text.
package termtext

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Safe returns s as one line in which every character shows. Those that would not, and the
// backslash, are escaped as in Go: \n, \x1b, \u202e, \\. A byte that is not UTF-8 is \x80 to \xff.
// No two strings give the same result.
func Safe(s string) string { return escape(s, true) }

// Sentence is Safe for a message that may already have quoted what it is about: backslashes stay single.
func Sentence(s string) string { return escape(s, false) }

func escape(s string, backslashes bool) string {
	var out []byte
	kept := 0 // s[:kept] is in out
	for i := 0; i < len(s); {
		r, size := utf8.DecodeRuneInString(s[i:])
		invalid := r == utf8.RuneError && size == 1
		if invalid || !shows(r) || r == '\\' && backslashes {
			out = append(out, s[kept:i]...)
			switch short := strings.IndexRune("\\\n\r\t", r); {
			case short >= 0:
				out = append(out, '\\', `\nrt`[short])
			case size == 1:
				out = fmt.Appendf(out, `\x%02x`, s[i])
			case r <= 0xffff:
				out = fmt.Appendf(out, `\u%04x`, r)
			default:
				out = fmt.Appendf(out, `\U%08x`, r)
			}
			kept = i + size
		}
		i += size
	}
	if out == nil {
		return s
	}
	return string(append(out, s[kept:]...))
}

// SafeJSON takes the output of encoding/json, and writes as \u escapes the characters that Safe
// would not print. It decodes to the same values.
func SafeJSON(encoded []byte) []byte {
	out := make([]byte, 0, len(encoded))
	for _, r := range string(encoded) {
		if r < ' ' || shows(r) { // in JSON, a raw control character is white space between values
			out = utf8.AppendRune(out, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out
}

// shows reports whether r leaves a mark, or is the plain space. Unicode counts some blanks as
// letters or marks, such as the Hangul fillers and the variation selectors. The two selectors
// that choose between a symbol and its emoji are ordinary text.
func shows(r rune) bool {
	const blankBraille, asText, asEmoji = 0x2800, 0xfe0e, 0xfe0f
	switch {
	case r < utf8.RuneSelf:
		return r >= ' ' && r != 0x7f
	case r == asText || r == asEmoji:
		return true
	}
	return unicode.IsPrint(r) && r != blankBraille && !unicode.In(r, unicode.Other_Default_Ignorable_Code_Point, unicode.Variation_Selector)
}
