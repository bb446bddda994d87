package main

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"strings"
	"unicode/utf8"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// configEntry is one key of the config file.
type configEntry struct {
	key   string
	place string // "FILE line N"
	value any
}

// readConfig returns the keys of a TOML file, in order.
func readConfig(path string) ([]configEntry, error) {
	text, err := readText(path)
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("config file %s: %w", path, pathErr.Err)
	}
	if err != nil {
		return nil, err
	}
	var values map[string]any
	if err := toml.Unmarshal(text, &values); err != nil {
		return nil, syntaxError(path, text, err)
	}
	var entries []configEntry
	var parser unstable.Parser
	for parser.Reset(text); parser.NextExpression(); {
		expression := parser.Expression()
		keys := expression.Key()
		keys.Next()
		key := keys.Node()
		e := configEntry{key: string(key.Data), place: place(path, parser.Shape(key.Raw).Start.Line), value: values[string(key.Data)]}
		if expression.Kind != unstable.KeyValue || !keys.IsLast() {
			return nil, fmt.Errorf("%s: %q: there are no sections; write every key at the top level", e.place, e.key)
		}
		entries = append(entries, e)
	}
	return entries, parser.Error()
}

func place(path string, line int) string { return fmt.Sprintf("%s line %d", path, line) }

func syntaxError(path string, text []byte, err error) error {
	problem := strings.TrimPrefix(err.Error(), "toml: ")
	decodeErr, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return fmt.Errorf("%s: %s", path, problem)
	}
	row, _ := decodeErr.Position()
	lines := strings.Split(string(text), "\n")
	line := strings.TrimSpace(lines[min(max(row, 1), len(lines))-1])
	switch _, value, _ := strings.Cut(line, "="); {
	case strings.ContainsAny(line, "“”‘’„"):
		problem += "; use straight quotes"
	case strings.ContainsAny(line, "\u00a0\u200b\ufeff"):
		problem += "; the line has a no-break or invisible space"
	case strings.Contains(value, `\`):
		problem += "; put a value with backslashes in 'single quotes'"
	case value != "" && !strings.ContainsAny(value, `"'`):
		problem += `; text, sizes and durations go in "quotes"`
	}
	return fmt.Errorf("%s: %.80q: %s", place(path, row), line, problem)
}

// readText reads a file as editors save it: UTF-8, or UTF-16 with a byte-order mark, and any
// line ending. It returns UTF-8 with \n.
func readText(path string) ([]byte, error) {
	const limit = 1 << 20
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(encoding.Nop.NewDecoder())), limit+1))
	switch {
	case err != nil:
		return nil, err
	case len(text) > limit:
		return nil, fmt.Errorf("%s is over 1 MiB, too large for a config file", path)
	case bytes.IndexByte(text, 0) >= 0:
		return nil, fmt.Errorf("%s has NUL bytes: it is binary, UTF-32, or UTF-16 without a byte-order mark; save it as UTF-8", path)
	}
	text = bytes.ReplaceAll(bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n")), []byte("\r"), []byte("\n"))
	for i, line := range bytes.Split(text, []byte("\n")) {
		if !utf8.Valid(line) {
			return nil, fmt.Errorf("%s: the text is not UTF-8, but probably a legacy code page; save the file as UTF-8", place(path, i+1))
		}
	}
	return text, nil
}
