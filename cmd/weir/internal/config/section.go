package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"

	"github.com/pelletier/go-toml/v2/unstable"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/textfile"
)

// position is the place of a key or a section in the config file.
type position struct {
	file string
	line int
	// path has the keys and list indexes that lead there. lines has the line of each path in the file.
	path  string
	lines map[string]int
}

func childPath(path, key string) string { return path + "\x00" + key }

// child returns the position of a key. The keys of an inline table have the line on which that table's own key stands.
func (p position) child(key string) position {
	p.path = childPath(p.path, key)
	p.line = cmp.Or(p.lines[p.path], p.line)
	return p
}

func (p position) String() string { return textfile.Place(p.file, p.line) }

// topPosition finds the lines of all keys in a valid TOML text.
func topPosition(file string, text []byte) (position, error) {
	top, lengths := position{file: file, lines: map[string]int{}}, map[string]int{}
	var parser unstable.Parser
	parser.Reset(text)
	for section := ""; parser.NextExpression(); {
		expression, path := parser.Expression(), ""
		if expression.Kind == unstable.KeyValue {
			path = section
		}
		for keys := expression.Key(); keys.Next(); {
			line := parser.Shape(keys.Node().Raw).Start.Line
			path = childPath(path, string(keys.Node().Data))
			top.lines[path] = cmp.Or(top.lines[path], line)
			if expression.Kind == unstable.ArrayTable && keys.IsLast() {
				lengths[path]++
			}
			if n := lengths[path]; n > 0 { // the name of a list of sections stands for its last element
				path = childPath(path, strconv.Itoa(n-1))
				top.lines[path] = cmp.Or(top.lines[path], line)
			}
		}
		if expression.Kind != unstable.KeyValue {
			section = path
		}
	}
	return top, parser.Error()
}

// entries returns the keys of the table at p, in the order of the file.
func (p position) entries(table map[string]any) (entries []Entry) {
	for _, key := range slices.Sorted(maps.Keys(table)) {
		at := p.child(key)
		entries = append(entries, Entry{key, at.String(), table[key], at})
	}
	slices.SortStableFunc(entries, func(a, b Entry) int { return cmp.Compare(a.at.line, b.at.line) })
	return entries
}

// section is one [[section]] of the config file.
type section struct {
	place   string
	entries []Entry
}

// sections returns the entry's value as a list of sections. A single [section] counts as a list of one.
func (e *Entry) sections() (list []section, err error) {
	values, isList := e.value.([]any)
	if !isList {
		values = []any{e.value}
	}
	for i, value := range values {
		table, isTable := value.(map[string]any)
		if !isTable {
			return nil, fmt.Errorf("%s: %s: write it as a section, in [[double brackets]]", e.Place, e.Key)
		}
		at := e.at
		if isList {
			at = at.child(strconv.Itoa(i))
		}
		list = append(list, section{at.String(), at.entries(table)})
	}
	return list, nil
}

// sectionKey is a key that a section may have.
type sectionKey struct {
	name string
	// target points to the setting. It is nil for a key that the caller reads itself.
	target any
	// field is the name under which a core.SettingError blames the key, or "".
	field string
}

// find returns the entry with a key, or nil.
func (s *section) find(key string) *Entry {
	if i := slices.IndexFunc(s.entries, func(e Entry) bool { return e.Key == key }); i >= 0 {
		return &s.entries[i]
	}
	return nil
}

// read assigns the section's values to their keys' targets. what names the section, as in "a bridge".
func (s *section) read(what string, keys []sectionKey) error {
	var names []string
	for _, key := range keys {
		names = append(names, key.name)
	}
	for _, e := range s.entries {
		i := slices.Index(names, e.Key)
		switch {
		case i < 0 && isTopLevelKey(e.Key):
			return fmt.Errorf("%s: %s has no key %q; the broker's own keys go at the top of the file, before all sections", e.Place, what, e.Key)
		case i < 0:
			return fmt.Errorf("%s: %s has no key %q; %s", e.Place, what, e.Key, suggestKey(e.Key, names, "docs/connectors.md"))
		case keys[i].target != nil:
			if err := e.Assign(keys[i].target); err != nil {
				return err
			}
		}
	}
	return nil
}

// blame prefixes an error with the line of a key, or with that of the section if it does not have the key.
func (s *section) blame(key string, err error) error {
	place := s.place
	if e := s.find(key); e != nil {
		place = e.Place
	}
	return fmt.Errorf("%s: %s: %w", place, key, err)
}

// blameField is blame for a core.SettingError about one of the keys. err may be nil.
func (s *section) blameField(keys []sectionKey, err error) error {
	wrong, ok := errors.AsType[*core.SettingError](err)
	if !ok {
		return err
	}
	blamed := wrong.Field
	for _, key := range slices.Backward(keys) { // several keys may give one field; one that is in the file is preferred
		if key.field == wrong.Field && s.find(blamed) == nil {
			blamed = key.name
		}
	}
	return s.blame(blamed, errors.New(wrong.Problem))
}
