package textfile

import (
	"fmt"
	"io"
	"os"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Secret reads a secret from a file. If the file is text, Secret removes what an editor may add,
// such as a byte-order mark and a final newline. If the file is random bytes, Secret returns them
// unchanged, even if they happen to begin like a byte-order mark or end like a line.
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
	text := DecodeBytes(raw)
	isUTF16 := !utf8.Valid(raw)
	if !utf8.ValidString(text) || strings.ContainsFunc(text, func(r rune) bool {
		// Nearly any bytes are valid UTF-16, but random bytes soon decode to a character beyond the
		// alphabets below U+0800.
		return unicode.IsControl(r) && !IsBlank(r) || isUTF16 && r >= 0x800
	}) {
		return string(raw), nil
	}
	return Trim(strings.ReplaceAll(text, "\r\n", "\n")), nil
}
