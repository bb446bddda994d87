// Package textfile reads text files as editors save them.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Read reads UTF-8, or UTF-16 with a byte-order mark, with any line ending, and returns UTF-8
// with \n. what names the kind of file in errors, as in "config file".
func Read(what, path string, limitMiB int) ([]byte, error) {
	text, err := decode(path, limitMiB<<20+1)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		err = pathErr.Err
	}
	switch {
	case err != nil:
		return nil, fmt.Errorf("%s %s: %w", what, path, err)
	case len(text) > limitMiB<<20:
		return nil, fmt.Errorf("%s %s is over %d MiB, which is too large", what, path, limitMiB)
	case bytes.IndexByte(text, 0) >= 0:
		return nil, fmt.Errorf("%s has NUL bytes: it is binary, UTF-32, or UTF-16 without a byte-order mark; save it as UTF-8", path)
	}
	text = bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	number := 0
	for line := range bytes.Lines(text) {
		if number++; !utf8.Valid(line) {
			return nil, fmt.Errorf("%s: the text is not UTF-8, but probably a legacy code page; save the file as UTF-8", Place(path, number))
		}
	}
	return text, nil
}

func decode(path string, limit int) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	return io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(encoding.Nop.NewDecoder())), int64(limit)))
}

// Place names a line of a file in an error.
func Place(path string, line int) string { return fmt.Sprintf("%s line %d", path, line) }
