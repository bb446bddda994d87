// Package config has the broker's settings. It reads them from flags, WEIR_* variables and a TOML file, in that order of
// precedence, checks them, and converts them to the types of package core.
package config

import (
	"fmt"
	"maps"
	"os"
	"reflect"
	"slices"
	"strings"

	"github.com/alecthomas/kong"
)

// Flags are the flags of weir serve and of weir config check.
type Flags struct {
	Config   string   `env:"WEIR_CONFIG" placeholder:"FILE" help:"A TOML file. Flags override WEIR_* variables, which override it."`
	Settings Settings `embed:""`
}

// Parse returns the settings for a command line that begins with "serve". It reads the environment and the config file anew.
func Parse(args []string) (Settings, Sources, error) {
	flags, parsed, err := parseFlags(args)
	if err != nil {
		return Settings{}, nil, err
	}
	from, err := flags.Resolve(parsed)
	return flags.Settings, from, err
}

func parseFlags(args []string) (*Flags, *kong.Context, error) {
	var commands struct {
		Serve Flags `cmd:""`
	}
	parsed, err := kong.Must(&commands).Parse(args)
	return &commands.Serve, parsed, err
}

// Resolve fills in, from the config file, the settings that no flag or variable gave, and
// checks the result.
func (c *Flags) Resolve(parsed *kong.Context) (Sources, error) {
	flags := slices.DeleteFunc(parsed.Flags(), func(f *kong.Flag) bool { return len(f.Envs) == 0 || f.Name == "config" })
	from := Sources{}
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
		if from[name] == "--"+name && (name == "tls-crl" || name == "tls-client-ca") { // the first value would be ignored
			return nil, fmt.Errorf("--%s is given twice; join the files into one", name)
		}
		from[name] = "--" + name
	}
	for _, flag := range flags {
		if from[flag.Name] == flag.Envs[0] {
			splitLines(flag)
		}
	}
	if c.Config != "" {
		entries, err := ReadFile(c.Config)
		if err != nil {
			return nil, err
		}
		for _, e := range entries {
			if isConnectorKey(e.Key) {
				c.Settings.Connectors = append(c.Settings.Connectors, e)
			} else if err := e.apply(flags, from); err != nil {
				return nil, err
			}
		}
	}
	return from, c.Settings.check(flags, from)
}

// splitLines is for a setting that a variable or the config file has given. If the setting is a list whose items may
// contain commas, each line of its text becomes an item. Flags are not split, so a plugin's setting can contain a newline.
func splitLines(flag *kong.Flag) {
	list, ok := flag.Target.Addr().Interface().(*[]string)
	if !ok || flag.Tag.Sep != -1 {
		return
	}
	var lines []string
	for _, text := range *list {
		lines = append(lines, strings.Split(strings.Trim(strings.ReplaceAll(text, "\r\n", "\n"), "\n"), "\n")...)
	}
	*list = lines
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
		} else if value.Kind() == reflect.Struct {
			maps.Copy(fields, settingFields(value))
		}
	}
	return fields
}

// ChangedKeys returns the keys in which two structs of settings differ.
func ChangedKeys[T any](a, b T) (keys []string) {
	others := settingFields(reflect.ValueOf(b))
	for key, value := range settingFields(reflect.ValueOf(a)) {
		if !reflect.DeepEqual(value.Interface(), others[key].Interface()) {
			keys = append(keys, key)
		}
	}
	return keys
}
