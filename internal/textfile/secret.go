package textfile

import (
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Secret reads a secret from a file. A file that is text gives its characters in UTF-8, with \n for \r\n, and without a
// byte-order mark and the blanks at both ends. Any other file gives its bytes unchanged. isText has the rule.
func Secret(what, path string) (string, error) {
	const limit = 1 << 20
	file, err := os.Open(path)
	if err != nil {
		return "", fmt.Errorf("%s: %w", what, err)
	}
	defer file.Close()
	raw, err := io.ReadAll(io.LimitReader(file, limit+1))
	if err != nil {
		return "", fmt.Errorf("%s %s: %w", what, path, err)
	}
	if len(raw) > limit {
		return "", fmt.Errorf("%s %s: it is over 1 MiB, which is too large", what, path)
	}
	if !isText(raw) {
		return string(raw), nil
	}
	return Trim(strings.ReplaceAll(DecodeBytes(raw), "\r\n", "\n")), nil
}

// isText reports whether a secret's file is text. A file is text if it has no control characters apart from blanks, and is
// either UTF-8, or UTF-16 that has a byte-order mark and only characters up to lastUTF16.
//
// The rule decides the value of every secret, and so must never change: issuers of tokens and the other nodes of a cluster
// would keep the old value.
func isText(raw []byte) bool {
	// Nearly all pairs of bytes are valid UTF-16, so without this limit random bytes that begin like a byte-order mark would
	// count as text. The limit admits the Latin, Greek, Cyrillic, Hebrew and Arabic alphabets.
	const lastUTF16 = 0x07FF
	text := DecodeBytes(raw)
	if BeginsLikeUTF16(string(raw)) && strings.ContainsFunc(text, func(r rune) bool { return r > lastUTF16 }) {
		return false
	}
	return utf8.ValidString(text) && !strings.ContainsFunc(text, func(r rune) bool { return unicode.IsControl(r) && !IsBlank(r) })
}

// BeginsLikeUTF16 reports whether data begins with a byte-order mark of UTF-16. For a result of [Secret], that means that
// the file was not taken as text.
func BeginsLikeUTF16(data string) bool {
	return strings.HasPrefix(data, "\xFF\xFE") || strings.HasPrefix(data, "\xFE\xFF")
}
