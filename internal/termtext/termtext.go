// Package termtext escapes untrusted text, such as client ids, topics and payloads, for printing.
// Escaped text cannot control a terminal, start a new line, or be invisible.
package termtext

import (
	"fmt"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// Safe returns s as one line in which every character is visible. Invisible characters and the
// backslash are escaped as in Go: \n, \x1b, \u202e, \\. A byte that is not UTF-8 becomes \x80 to
// \xff. Different strings always give different results.
func Safe(s string) string { return escape(s, true) }

// Sentence is like Safe, but does not escape backslashes. It is for a message that may already
// contain quoted text.
func Sentence(s string) string { return escape(s, false) }

func escape(s string, backslashes bool) string {
	var out []byte
	kept := 0 // s[:kept] is in out
	for i := 0; i < len(s); {
		r, size := utf8.DecodeRuneInString(s[i:])
		invalid := r == utf8.RuneError && size == 1
		if invalid || !visible(r) || r == '\\' && backslashes {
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

// SafeJSON takes the output of encoding/json, and replaces the characters that Safe would escape
// with \u escapes. The result decodes to the same values.
func SafeJSON(encoded []byte) []byte {
	out := make([]byte, 0, len(encoded))
	for _, r := range string(encoded) {
		if r < ' ' || visible(r) { // in JSON, a raw control character is white space between values
			out = utf8.AppendRune(out, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out
}

// visible reports whether r is visible when printed, or is the ordinary space. Unicode classes some
// blank characters as letters or marks, such as the Hangul fillers and the variation selectors.
// They count as invisible, except for the two selectors that choose between a symbol and its emoji.
func visible(r rune) bool {
	const blankBraille, asText, asEmoji = 0x2800, 0xfe0e, 0xfe0f
	switch {
	case r < utf8.RuneSelf:
		return r >= ' ' && r != 0x7f
	case r == asText || r == asEmoji:
		return true
	}
	return unicode.IsPrint(r) && r != blankBraille && !unicode.In(r, unicode.Other_Default_Ignorable_Code_Point, unicode.Variation_Selector)
}
