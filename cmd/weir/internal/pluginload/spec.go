// Package pluginload parses the PATH[,key=value…] that names a plugin, and loads that plugin as WebAssembly or as a process.
package pluginload

import (
	"encoding"
	"errors"
	"fmt"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
)

// Spec is a parsed PATH[,key=value…]. Keys that begin with "weir." are for the broker, and the others are the plugin's
// settings.
type Spec struct {
	Path, Name string
	settings   map[string]string

	onError       errorPolicy
	timeout       cli.Duration
	memory, state cli.Size
	fuel          fuel
	instances     cli.Count
}

// Parse parses PATH[,key=value…]. An error never quotes the value of a plugin's setting, which may be a secret.
func Parse(text string) (*Spec, error) {
	items := strings.Split(strings.ReplaceAll(text, `\,`, "\x00"), ",")
	for i := range items {
		items[i] = strings.ReplaceAll(items[i], "\x00", ",")
	}
	s := &Spec{Path: strings.TrimSpace(items[0]), settings: map[string]string{}}
	if s.Path == "" {
		return nil, errors.New("write PATH or PATH,key=value")
	}
	if before, _, found := strings.Cut(s.Path, "="); found && !cli.MayExist(s.Path) { // the text after "=" may be a secret
		return nil, fmt.Errorf("plugin %s=…: there is no such file; put a comma between the path and its settings", before)
	}
	s.Name = strings.TrimSuffix(filepath.Base(s.Path), ".wasm")
	seen := map[string]bool{}
	for i, item := range items[1:] {
		key, value, found := strings.Cut(item, "=")
		key = strings.TrimSpace(key)
		switch {
		case !found || key == "":
			return nil, fmt.Errorf(`plugin %s: setting %d is not key=value; a comma in a value is written \,`, s.Path, i+1)
		case seen[key]:
			return nil, fmt.Errorf("plugin %s: %q is set twice", s.Path, key)
		}
		seen[key] = true
		if err := s.set(key, value); err != nil {
			return nil, fmt.Errorf("plugin %s: %s: %w", s.Path, key, err)
		}
	}
	return s, nil
}

func (s *Spec) set(key, value string) error {
	option, ours := strings.CutPrefix(key, "weir.")
	options := map[string]encoding.TextUnmarshaler{
		"on_error": &s.onError, "timeout": &s.timeout, "state": &s.state,
		"memory": &s.memory, "fuel": &s.fuel, "instances": &s.instances,
	}
	switch {
	case !ours:
		s.settings[key] = value
	case option == "name":
		s.Name = strings.TrimSpace(value)
		if s.Name == "" {
			return errors.New("the name is empty")
		}
	case options[option] == nil:
		return errors.New("the broker's keys are weir.name, weir.on_error, weir.timeout, weir.state, weir.memory, weir.fuel and weir.instances")
	default:
		return options[option].UnmarshalText([]byte(value))
	}
	return nil
}

// fuel is an amount of WebAssembly work.
type fuel int64

func (f *fuel) UnmarshalText(text []byte) error {
	n, err := strconv.ParseUint(strings.ReplaceAll(strings.TrimSpace(string(text)), "_", ""), 10, 60)
	if err != nil {
		return fmt.Errorf("%q is not a whole number", text)
	}
	*f = fuel(n)
	return nil
}

// errorPolicy is the value of weir.on_error.
type errorPolicy string

func (p *errorPolicy) UnmarshalText(text []byte) error { return cli.Choose(p, text, "deny", "pass") }
