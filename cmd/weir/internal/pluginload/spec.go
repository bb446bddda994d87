// Package pluginload parses the PATH[,key=value…] that names a plugin, and loads that plugin as WebAssembly or as a process.
package pluginload

import (
	"bytes"
	"context"
	"encoding"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/plugins/process"
	"github.com/weirmq/weir/wasm"
)

// Spec is PATH[,key=value…]. Keys that begin with "weir." are for the broker, and the
// others are the plugin's settings.
type Spec struct {
	Path, Name string
	settings   map[string]string

	onError       errorPolicy
	timeout       cli.Duration
	memory, state cli.Size
	fuel          fuel
	instances     cli.Count
}

// Parse never repeats a value in an error, since settings hold secrets.
func Parse(text string) (*Spec, error) {
	items := strings.Split(strings.ReplaceAll(text, `\,`, "\x00"), ",")
	for i := range items {
		items[i] = strings.ReplaceAll(items[i], "\x00", ",")
	}
	s := &Spec{Path: strings.TrimSpace(items[0]), settings: map[string]string{}}
	if s.Path == "" {
		return nil, errors.New("write PATH or PATH,key=value")
	}
	if before, _, found := strings.Cut(s.Path, "="); found && !cli.MayExist(s.Path) { // the rest may be a secret
		return nil, fmt.Errorf("plugin %s=…: there is no such file; put a comma between the path and its settings", before)
	}
	s.Name = strings.TrimSuffix(filepath.Base(s.Path), ".wasm")
	seen := map[string]bool{}
	for i, item := range items[1:] {
		key, value, found := strings.Cut(item, "=")
		switch key = strings.TrimSpace(key); {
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
		"on_error": &s.onError, "timeout": &s.timeout, "memory": &s.memory, "state": &s.state, "fuel": &s.fuel, "instances": &s.instances,
	}
	switch {
	case !ours:
		s.settings[key] = value
	case option == "name":
		if s.Name = strings.TrimSpace(value); s.Name == "" {
			return errors.New("the name is empty")
		}
	case options[option] == nil:
		return errors.New("the broker's keys are weir.name, weir.on_error, weir.timeout, weir.state, weir.memory, weir.fuel and weir.instances")
	default:
		return options[option].UnmarshalText([]byte(value))
	}
	return nil
}

const (
	wasmMagic = "\x00asm"
	maxModule = 256 << 20
)

// module returns the file if it is meant as WebAssembly, and otherwise nil.
func (s *Spec) module() ([]byte, error) {
	info, err := os.Stat(s.Path)
	if err == nil && !info.Mode().IsRegular() {
		return nil, errors.New("it is not a file; name a .wasm file or an executable")
	}
	file, err := os.Open(s.Path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	head := make([]byte, len(wasmMagic))
	n, _ := io.ReadFull(file, head) // a short file is refused below, or as an executable
	if ext := strings.ToLower(filepath.Ext(s.Path)); string(head) != wasmMagic && ext != ".wasm" && ext != ".wat" {
		return nil, nil
	}
	binary, err := io.ReadAll(io.LimitReader(io.MultiReader(bytes.NewReader(head[:n]), file), maxModule+1))
	if len(binary) > maxModule {
		return nil, fmt.Errorf("it is over %d MiB", maxModule>>20)
	}
	return binary, err
}

// Loaded is a plugin that is ready to be linked.
type Loaded struct {
	plugins.Link
	Host *plugins.Host
	Kind string
}

// Load starts the plugin. cacheDir, which may return "", is asked only for WebAssembly.
func (s *Spec) Load(ctx context.Context, chain *plugins.Chain, cacheDir func() string) (*Loaded, error) {
	p := &Loaded{
		Link: plugins.Link{Name: s.Name, PassOnError: s.onError == "pass"},
		Host: chain.Host(s.Name, plugins.HostOptions{Settings: s.settings, MaxState: int64(s.state)}),
	}
	binary, err := s.module()
	switch {
	case err != nil:
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err
		}
	case binary != nil:
		p.Kind = "WebAssembly"
		p.Plugin, err = wasm.Load(ctx, binary, p.Host, wasm.Options{
			Memory: int64(s.memory), Fuel: int64(s.fuel), Instances: int(s.instances), Timeout: time.Duration(s.timeout), CacheDir: cacheDir(),
		})
	case s.memory != 0 || s.fuel != 0 || s.instances != 0:
		err = errors.New("weir.memory, weir.fuel and weir.instances cannot limit a process")
	default:
		p.Kind = "process"
		p.Plugin, err = process.Start(ctx, s.Path, p.Host, process.Options{Timeout: time.Duration(s.timeout)})
	}
	if err != nil {
		return nil, fmt.Errorf("plugin %s: %w", s.Path, err)
	}
	return p, nil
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
