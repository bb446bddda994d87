package textfile

import (
	"iter"
	"strings"
	"unicode"
)

// Line is a line that is neither blank nor a comment.
type Line struct {
	Number int
	// Text has no blanks at its ends. It may be invalid UTF-8.
	Text string
	// Start and End are the offsets of the line, without its line ending. Next is the offset of the
	// following line.
	Start, End, Next int
}

// Lines iterates over the lines of text from [Decode]. It skips blank lines, and lines that begin with "#".
func Lines(text string) iter.Seq[Line] {
	return func(yield func(Line) bool) {
		for line := (Line{}); line.Next < len(text); {
			line.Number++
			line.Start, line.End = line.Next, line.Next
			for line.End < len(text) && text[line.End] != '\n' && text[line.End] != '\r' {
				line.End++
			}
			line.Next = min(line.End+1, len(text))
			if strings.HasPrefix(text[line.End:], "\r\n") {
				line.Next++
			}
			if line.Text = Trim(text[line.Start:line.End]); line.Text != "" && line.Text[0] != '#' && !yield(line) {
				return
			}
		}
	}
}

// IsBlank reports whether a character is displayed as a space or not at all. Text that was pasted
// from a web page can have such characters, and concatenated files can have a byte-order mark in the middle.
func IsBlank(r rune) bool {
	const endOfFile = 0x1A // which DOS tools append
	return unicode.IsSpace(r) || r == endOfFile || IsInvisible(r)
}

// IsInvisible reports whether a character has no width and does not affect spelling. The joiners do
// not count, because Persian and emoji need them.
func IsInvisible(r rune) bool {
	return r >= 0xAD && (r == 0xAD || r == 0x200B || r == 0x2060 || r == 0xFEFF || unicode.Is(unicode.Bidi_Control, r))
}

// Trim removes blanks from both ends.
func Trim(s string) string { return strings.TrimFunc(s, IsBlank) }

// Word splits trimmed text at its first blanks.
func Word(s string) (word, rest string) {
	if i := strings.IndexFunc(s, IsBlank); i >= 0 {
		return s[:i], Trim(s[i:])
	}
	return s, ""
}
