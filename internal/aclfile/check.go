package aclfile

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/weirmq/weir/internal/textfile"
	"github.com/weirmq/weir/sdk/go/hook"
)

var errComment = errors.New("a comment cannot follow on the same line; give it a line of its own that begins with #")

func checkFilter(filter string) error {
	switch err := checkValue("topic filter", filter); {
	case err != nil, hook.ValidFilter(filter):
		return err
	case hasComment(filter):
		return errComment
	}
	return fmt.Errorf("%.100q is not a topic filter: + and # must each fill a level, and # must come last", filter)
}

func checkValue(what, value string) error {
	switch {
	case value == "":
		return fmt.Errorf("the %s is missing", what)
	case len(value) > math.MaxUint16:
		return fmt.Errorf("the %s is longer than 65,535 bytes", what)
	}
	return nil
}

// lintFilter returns a warning for a filter that may not mean what it seems to. Mosquitto loads
// such a line, so Weir must load it too. Without a warning, a deny line that matches nothing would
// go unnoticed.

func lintFilter(filter string) error {
	if err := lintValue("topic filter", filter); err != nil {
		return err
	}
	word, rest := textfile.Word(filter)
	if _, isAccess := accessWords[word]; isAccess && rest != "" {
		return fmt.Errorf("%q is part of the filter; write just one of read, write, readwrite and deny", word)
	}
	for level := range strings.SplitSeq(filter, "/") {
		if level == "＃" || level == "＋" {
			return fmt.Errorf("the filter %.100q has a full-width %s, which is no wildcard; type the ASCII one", filter, level)
		}
	}
	return nil
}

func lintValue(what, value string) error {
	const quotes = "\"'`‘’‚“”„«»"
	first, _ := utf8.DecodeRuneInString(value)
	last, _ := utf8.DecodeLastRuneInString(value)
	switch {
	case hasComment(value):
		return errComment
	case strings.ContainsRune(quotes, first) && strings.ContainsRune(quotes, last):
		return fmt.Errorf("the quotes are part of the %s %.100q; remove them, since spaces need none", what, value)
	}
	for _, r := range value {
		const oddSpaces = "\u00A0\u2007\u202F\u2028\u2029" // no-break spaces, and line ends
		if unicode.IsControl(r) || textfile.IsInvisible(r) || r > unicode.MaxASCII && strings.ContainsRune(oddSpaces, r) {
			return fmt.Errorf("the %s %.100q holds the hidden character %U; remove it, or type a plain space", what, value, r)
		}
	}
	return nil
}

// hasComment reports whether any word after the first begins like a comment. "Pump #2" does not
// count, because it is a plausible name.
func hasComment(value string) bool {
	for _, rest := textfile.Word(value); rest != ""; _, rest = textfile.Word(rest) {
		numbered := len(rest) > 1 && '0' <= rest[1] && rest[1] <= '9'
		if rest[0] == '#' && !numbered || rest[0] == ';' || strings.HasPrefix(rest, "//") {
			return true
		}
	}
	return false
}
