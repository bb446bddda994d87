package config

import (
	"encoding"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
	"github.com/pelletier/go-toml/v2"

	"github.com/weirmq/weir/internal/textfile"
)

// PackagedFile is the config file that the Debian package installs.
const PackagedFile = "/etc/weir/weir.toml"

// Entry is one key of the config file.
type Entry struct {
	Key   string
	Place string // "FILE line N"
	value any
	at    position
}

// ReadFile returns the top-level keys of a TOML file, in order. The name of a kind of section, such as "sink", is one key.
func ReadFile(path string) ([]Entry, error) {
	text, err := textfile.Read("config file", path, 1)
	if err != nil {
		return nil, err
	}
	var values map[string]any
	if err := toml.Unmarshal(text, &values); err != nil {
		return nil, syntaxError(path, text, err)
	}
	top, err := topPosition(path, text)
	entries := top.entries(values)
	for _, e := range entries {
		if _, err := e.sections(); err == nil && !isConnectorKey(e.Key) && !isEmptyList(e.value) {
			return nil, fmt.Errorf("%s: %q: the only sections are [[bridge]] and [[sink]]; write every other key at the top, before them", e.Place, e.Key)
		}
	}
	return entries, err
}

func isEmptyList(value any) bool {
	list, ok := value.([]any)
	return ok && len(list) == 0
}

var sectionHeader = regexp.MustCompile(`^\s*\[+\s*(bridge|sink)`)

func syntaxError(path string, text []byte, err error) error {
	problem := strings.TrimPrefix(err.Error(), "toml: ")
	decodeErr, ok := errors.AsType[*toml.DecodeError](err)
	if !ok {
		return fmt.Errorf("%s: %s", path, problem)
	}
	row, _ := decodeErr.Position()
	lines := strings.Split(string(text), "\n")
	lines = lines[:min(max(row, 1), len(lines))]
	line := strings.TrimSpace(lines[len(lines)-1])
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
	// Do not quote a line that may hold a secret: a plugin's settings or a URL, also on a later line of a list, or any line of a
	// connector.
	key, value, found := strings.Cut(line, "=")
	if slices.ContainsFunc(lines[:len(lines)-1], sectionHeader.MatchString) || strings.Contains(value, "=") || strings.Contains(line, "://") || found && strings.ContainsAny(key, `"',`) {
		return fmt.Errorf("%s: %s", textfile.Place(path, row), problem)
	}
	return fmt.Errorf("%s: %.80q: %s", textfile.Place(path, row), line, problem)
}

func (e *Entry) apply(flags []*kong.Flag, from Sources) error {
	i := slices.IndexFunc(flags, func(f *kong.Flag) bool { return keyOf(f) == e.Key })
	if i < 0 {
		return fmt.Errorf("%s: unknown key %q; %s", e.Place, e.Key, suggestKey(e.Key, append(keysOf(flags), bridgeKey, sinkKey), "docs/configuration.md"))
	}
	flag, source := flags[i], e.Place+": "+e.Key
	value := reflect.New(flag.Target.Type())
	if err := e.Assign(value.Interface()); err != nil {
		return err
	}
	if from[flag.Name] == "" {
		from[flag.Name] = source
		flag.Target.Set(value.Elem())
		splitLines(flag)
	}
	return nil
}

// Assign stores the entry's value through a pointer to a setting. An error names the entry's line and key.
func (e *Entry) Assign(target any) error {
	if err := assign(target, e.value); err != nil {
		return fmt.Errorf("%s: %s: %w", e.Place, e.Key, err)
	}
	return nil
}

// assign stores a TOML value through a pointer to a setting.
func assign(target, value any) error {
	var ok bool
	switch target := target.(type) {
	case *bool:
		if *target, ok = value.(bool); !ok {
			return errors.New("write true or false, without quotes")
		}
	case *string:
		if *target, ok = value.(string); !ok {
			return errors.New("write text in quotes")
		}
	case *[]string:
		list, isList := value.([]any)
		if !isList {
			list = []any{value}
		}
		*target = make([]string, len(list))
		for i := range list {
			if (*target)[i], ok = list[i].(string); !ok {
				return errors.New("write text in quotes, or a [list] of such")
			}
		}
	case *map[string]string:
		table, isTable := value.(map[string]any)
		*target, ok = map[string]string{}, isTable
		for name, value := range table {
			text, isText := value.(string)
			(*target)[name], ok = text, ok && isText
		}
		if !ok {
			return errors.New(`write { Name = "text", … }`)
		}
	case encoding.TextUnmarshaler:
		if _, isFloat := value.(float64); isFloat { // the user may have meant 10.000 as ten thousand
			return errors.New("write a whole number, or a value with its unit in quotes")
		}
		return target.UnmarshalText(fmt.Append(nil, value))
	}
	return nil
}

// suggestKey suggests the key that is nearest to an unknown key. If none is near, it points to the manual.
func suggestKey(wrong string, keys []string, manual string) string {
	if key := nearest(strings.ReplaceAll(strings.ToLower(wrong), "-", "_"), keys); key != "" {
		return fmt.Sprintf("did you mean %q?", key)
	}
	return manual + " lists the keys"
}

// nearest returns the name that shares the most letter pairs with wrong, or "" if no name shares more than half of them.
// The start and the end of a name count as letters, so that a short name with one mistake is still found.
func nearest(wrong string, names []string) (best string) {
	wrong = "^" + wrong + "$"
	bestScore := 0.5
	for _, name := range names {
		marked, shared := "^"+name+"$", 0
		for i := range len(marked) - 1 {
			if strings.Contains(wrong, marked[i:i+2]) {
				shared++
			}
		}
		if score := 2 * float64(shared) / float64(len(marked)+len(wrong)-2); score > bestScore {
			best, bestScore = name, score
		}
	}
	return best
}
