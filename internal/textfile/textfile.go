// Package textfile reads text files in the encodings, and with the line endings, that common editors use.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Read reads UTF-8, or UTF-16 with a byte-order mark, with any line ending, and returns UTF-8
// with \n. what names the kind of file in errors, as in "config file".
func Read(what, path string, limitMiB int) ([]byte, error) {
	raw, err := Decode(what, path, limitMiB)
	if err != nil {
		return nil, err
	}
	text := []byte(strings.ReplaceAll(strings.ReplaceAll(raw, "\r\n", "\n"), "\r", "\n"))
	number := 0
	for line := range bytes.Lines(text) {
		number++
		if !utf8.Valid(line) {
			return nil, fmt.Errorf("%s: %w", Place(path, number), ErrNotUTF8)
		}
	}
	return text, nil
}

// ErrNotUTF8 is the error for a line that is not valid UTF-8.
var ErrNotUTF8 = errors.New("the text is not UTF-8, but probably a legacy code page; save the file as UTF-8")

// Decode is like [Read], but leaves line endings, and bytes that are not UTF-8, unchanged.
func Decode(what, path string, limitMiB int) (string, error) {
	text, err := decode(path, int64(limitMiB)<<20+1)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	switch {
	case err != nil:
		return "", fmt.Errorf("%s %s: %w", what, path, err)
	case len(text) > limitMiB<<20:
		return "", fmt.Errorf("%s %s is over %d MiB, which is too large", what, path, limitMiB)
	case strings.IndexByte(text, 0) >= 0:
		return "", fmt.Errorf("%s has NUL bytes: it is binary, UTF-32, or UTF-16 without a byte-order mark; save it as UTF-8", path)
	}
	return text, nil
}

func decode(path string, limit int64) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	var text strings.Builder
	if info, err := file.Stat(); err == nil { // growing in steps would allocate several times the size
		text.Grow(int(min(info.Size(), limit)))
	}
	_, err = io.Copy(&text, io.LimitReader(transform.NewReader(file, decoder()), limit))
	return text.String(), err
}

// DecodeBytes is like [Decode], but takes bytes that have already been read, and does not check them.
func DecodeBytes(raw []byte) string {
	text, _, _ := transform.Bytes(decoder(), raw) // never fails: it replaces what it cannot decode
	return string(text)
}

func decoder() transform.Transformer { return unicode.BOMOverride(encoding.Nop.NewDecoder()) }

// Place formats a file's path and a line number for an error.
func Place(path string, line int) string { return fmt.Sprintf("%s line %d", path, line) }
