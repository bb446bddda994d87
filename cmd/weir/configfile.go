package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/weirmq/weir/internal/textfile"
)

// configEntry is one key of the config file.
type configEntry struct {
	key   string
	place string // "FILE line N"
	value any
}

// readConfig returns the keys of a TOML file, in order.
func readConfig(path string) ([]configEntry, error) {
	text, err := textfile.Read("config file", path, 1)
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
		e := configEntry{key: string(key.Data), place: textfile.Place(path, parser.Shape(key.Raw).Start.Line), value: values[string(key.Data)]}
		if expression.Kind != unstable.KeyValue || !keys.IsLast() {
			return nil, fmt.Errorf("%s: %q: there are no sections; write every key at the top level", e.place, e.key)
		}
		entries = append(entries, e)
	}
	return entries, parser.Error()
}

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
	// A plugin's settings and a URL may hold secrets, also on a later line of a list.
	if key, value, found := strings.Cut(line, "="); strings.Contains(value, "=") || strings.Contains(line, "://") || found && strings.ContainsAny(key, `"',`) {
		return fmt.Errorf("%s: %s", textfile.Place(path, row), problem)
	}
	return fmt.Errorf("%s: %.80q: %s", textfile.Place(path, row), line, problem)
}
