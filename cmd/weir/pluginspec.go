package main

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
	"strings"
	"time"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/plugins/process"
	"github.com/weirmq/weir/wasm"
)

// pluginSpec is PATH[,key=value…]. Keys that begin with "weir." are for the broker, and the
// others are the plugin's settings.
type pluginSpec struct {
	path, name string
	settings   map[string]string

	onError       errorPolicy
	timeout       duration
	memory, state size
	fuel          fuel
	instances     count
}

// parsePlugin never repeats a value in an error, since settings hold secrets.
func parsePlugin(text string) (*pluginSpec, error) {
	items := strings.Split(strings.ReplaceAll(text, `\,`, "\x00"), ",")
	for i := range items {
		items[i] = strings.ReplaceAll(items[i], "\x00", ",")
	}
	s := &pluginSpec{path: strings.TrimSpace(items[0]), settings: map[string]string{}}
	if s.path == "" {
		return nil, errors.New("write PATH or PATH,key=value")
	}
	if before, _, found := strings.Cut(s.path, "="); found && !mayExist(s.path) { // the rest may be a secret
		return nil, fmt.Errorf("plugin %s=…: there is no such file; put a comma between the path and its settings", before)
	}
	s.name = strings.TrimSuffix(filepath.Base(s.path), ".wasm")
	seen := map[string]bool{}
	for i, item := range items[1:] {
		key, value, found := strings.Cut(item, "=")
		switch key = strings.TrimSpace(key); {
		case !found || key == "":
			return nil, fmt.Errorf(`plugin %s: setting %d is not key=value; a comma in a value is written \,`, s.path, i+1)
		case seen[key]:
			return nil, fmt.Errorf("plugin %s: %q is set twice", s.path, key)
		}
		seen[key] = true
		if err := s.set(key, value); err != nil {
			return nil, fmt.Errorf("plugin %s: %s: %w", s.path, key, err)
		}
	}
	return s, nil
}

func (s *pluginSpec) set(key, value string) error {
	option, ours := strings.CutPrefix(key, "weir.")
	options := map[string]encoding.TextUnmarshaler{
		"on_error": &s.onError, "timeout": &s.timeout, "memory": &s.memory, "state": &s.state, "fuel": &s.fuel, "instances": &s.instances,
	}
	switch {
	case !ours:
		s.settings[key] = value
	case option == "name":
		if s.name = strings.TrimSpace(value); s.name == "" {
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
func (s *pluginSpec) module() ([]byte, error) {
	info, err := os.Stat(s.path)
	if err == nil && !info.Mode().IsRegular() {
		return nil, errors.New("it is not a file; name a .wasm file or an executable")
	}
	file, err := os.Open(s.path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	head := make([]byte, len(wasmMagic))
	n, _ := io.ReadFull(file, head) // a short file is refused below, or as an executable
	if ext := strings.ToLower(filepath.Ext(s.path)); string(head) != wasmMagic && ext != ".wasm" && ext != ".wat" {
		return nil, nil
	}
	binary, err := io.ReadAll(io.LimitReader(io.MultiReader(bytes.NewReader(head[:n]), file), maxModule+1))
	if len(binary) > maxModule {
		return nil, fmt.Errorf("it is over %d MiB", maxModule>>20)
	}
	return binary, err
}

// loadedPlugin is a plugin that is ready to be linked.
type loadedPlugin struct {
	plugins.Link
	host *plugins.Host
	kind string
}

// load starts the plugin. cacheDir, which may return "", is asked only for WebAssembly.
func (s *pluginSpec) load(ctx context.Context, chain *plugins.Chain, cacheDir func() string) (*loadedPlugin, error) {
	p := &loadedPlugin{
		Link: plugins.Link{Name: s.name, PassOnError: s.onError == "pass"},
		host: chain.Host(s.name, plugins.HostOptions{Settings: s.settings, MaxState: int64(s.state)}),
	}
	binary, err := s.module()
	switch {
	case err != nil:
		if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
			err = pathErr.Err
		}
	case binary != nil:
		p.kind = "WebAssembly"
		p.Plugin, err = wasm.Load(ctx, binary, p.host, wasm.Options{
			Memory: int64(s.memory), Fuel: int64(s.fuel), Instances: int(s.instances), Timeout: time.Duration(s.timeout), CacheDir: cacheDir(),
		})
	case s.memory != 0 || s.fuel != 0 || s.instances != 0:
		err = errors.New("weir.memory, weir.fuel and weir.instances cannot limit a process")
	default:
		p.kind = "process"
		p.Plugin, err = process.Start(ctx, s.path, p.host, process.Options{Timeout: time.Duration(s.timeout)})
	}
	if err != nil {
		return nil, fmt.Errorf("plugin %s: %w", s.path, err)
	}
	return p, nil
}
