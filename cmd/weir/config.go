package main

import (
	"encoding"
	"errors"
	"fmt"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"
	"time"

	"github.com/alecthomas/kong"

	"github.com/weirmq/weir/core"
)

// sources tells where each setting that is not at its default came from, by flag name.
type sources map[string]string

// annotate puts the source of a setting before an error about it.
func (s sources) annotate(flag string, err error) error {
	if source := s[flag]; source != "" {
		return fmt.Errorf("%s: %w", source, err)
	}
	return err
}

// rejectEmpty refuses an empty value for any of the flags, which would switch a guard off without a word.
func (s sources) rejectEmpty(values map[string]string) error {
	for flag, value := range values {
		if value == "" && s[flag] != "" {
			return s.annotate(flag, errors.New("it is empty; give a value, or leave the setting out"))
		}
	}
	return nil
}

// configure fills in, from the config file, the settings that no flag or variable gave, and
// checks the result.
func (c *serveCommand) configure(parsed *kong.Context) (sources, error) {
	flags := slices.DeleteFunc(parsed.Flags(), func(f *kong.Flag) bool { return len(f.Envs) == 0 || f.Name == "config" })
	from := sources{}
	for _, flag := range flags {
		if _, set := os.LookupEnv(flag.Envs[0]); set {
			from[flag.Name] = flag.Envs[0]
		}
	}
	for _, step := range parsed.Path {
		if step.Flag == nil {
			continue
		}
		name := step.Flag.Name
		if from[name] == "--"+name && (name == "tls-crl" || name == "tls-client-ca") { // the first would be ignored
			return nil, fmt.Errorf("--%s is given twice; join the files into one", name)
		}
		from[name] = "--" + name
	}
	if c.Config != "" {
		entries, err := readConfig(c.Config)
		if err != nil {
			return nil, err
		}
		for _, e := range entries {
			if err := e.apply(flags, from); err != nil {
				return nil, err
			}
		}
	}
	return from, c.Settings.check(flags, from)
}

func keyOf(flag *kong.Flag) string { return strings.ReplaceAll(flag.Name, "-", "_") }

func keysOf(flags []*kong.Flag) (keys []string) {
	for _, flag := range flags {
		keys = append(keys, keyOf(flag))
	}
	return keys
}

// settingFields returns the settings in a struct, and in those that it embeds, by key.
func settingFields(v reflect.Value) map[string]reflect.Value {
	fields := map[string]reflect.Value{}
	for field, value := range v.Fields() {
		if variable, ok := field.Tag.Lookup("env"); ok {
			fields[strings.ToLower(strings.TrimPrefix(variable, "WEIR_"))] = value
		} else {
			maps.Copy(fields, settingFields(value))
		}
	}
	return fields
}

// changedKeys returns the keys in which two structs of settings differ.
func changedKeys[T any](a, b T) (keys []string) {
	others := settingFields(reflect.ValueOf(b))
	for key, value := range settingFields(reflect.ValueOf(a)) {
		if !reflect.DeepEqual(value.Interface(), others[key].Interface()) {
			keys = append(keys, key)
		}
	}
	return keys
}

func (e *configEntry) apply(flags []*kong.Flag, from sources) error {
	i := slices.IndexFunc(flags, func(f *kong.Flag) bool { return keyOf(f) == e.key })
	if i < 0 {
		return fmt.Errorf("%s: unknown key %q; %s", e.place, e.key, suggestKey(e.key, keysOf(flags)))
	}
	flag, source := flags[i], e.place+": "+e.key
	value := reflect.New(flag.Target.Type())
	if err := assign(value.Interface(), e.value); err != nil {
		return fmt.Errorf("%s: %w", source, err)
	}
	if from[flag.Name] == "" {
		from[flag.Name] = source
		flag.Target.Set(value.Elem())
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
	case encoding.TextUnmarshaler:
		if _, isFloat := value.(float64); isFloat { // 10.000 may have meant ten thousand
			return errors.New("write a whole number, or a value with its unit in quotes")
		}
		return target.UnmarshalText(fmt.Append(nil, value))
	}
	return nil
}

// suggestKey names the key that shares the most letter pairs with a wrong one, if any comes close.
func suggestKey(wrong string, keys []string) string {
	wrong = strings.ReplaceAll(strings.ToLower(wrong), "-", "_")
	best, bestScore := "docs/configuration.md lists the keys", 0.5
	for _, key := range keys {
		shared := 0
		for i := range len(key) - 1 {
			if strings.Contains(wrong, key[i:i+2]) {
				shared++
			}
		}
		if score := 2 * float64(shared) / float64(len(key)+len(wrong)-2); score > bestScore {
			best, bestScore = fmt.Sprintf("did you mean %q?", key), score
		}
	}
	return best
}

func (s *settings) check(flags []*kong.Flag, from sources) error {
	switch {
	case len(s.Listen) == 0:
		return from.annotate("listen", errors.New("name at least one address"))
	case s.Data == "":
		return from.annotate("data", errors.New("name a folder"))
	case s.Admin == "":
		return from.annotate("admin", errors.New("write HOST:PORT or off"))
	case s.EventLoops > 1024:
		return from.annotate("event-loops", errors.New("must be at most 1024"))
	case s.SysInterval != 0 && time.Duration(s.SysInterval) < time.Second:
		return from.annotate("sys-interval", errors.New("must be at least 1s, or 0 for no $SYS topics"))
	case s.TLSMaxHandshakes == 0:
		return from.annotate("tls-max-handshakes", errors.New("must be at least 1"))
	}
	limits := s.Limits.limits()
	err := limits.Check()
	if bad, ok := errors.AsType[*core.LimitError](err); ok {
		field := reflect.ValueOf(&s.Limits).Elem().FieldByName(bad.Field)
		for _, flag := range flags {
			if flag.Target.Addr().Equal(field.Addr()) {
				return from.annotate(flag.Name, errors.New(bad.Problem))
			}
		}
	}
	return err
}
