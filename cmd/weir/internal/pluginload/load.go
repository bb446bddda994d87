package pluginload

import (
	"bytes"
	"context"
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

// Loaded is a plugin that is ready to be added to a chain.
type Loaded struct {
	plugins.Link
	Host *plugins.Host
	Kind string
}

// Load starts the plugin. It calls cacheDir only for WebAssembly; cacheDir returns the folder for compiled modules, or ""
// for none.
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
			Memory: int64(s.memory), Fuel: int64(s.fuel), Instances: int(s.instances),
			Timeout: time.Duration(s.timeout), CacheDir: cacheDir(),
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

const (
	wasmMagic = "\x00asm"
	maxModule = 256 << 20
)

// module returns the file's content if its first bytes or its extension mark it as WebAssembly, and otherwise nil.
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
	n, _ := io.ReadFull(file, head) // a short file fails later, when it is loaded or started
	if ext := strings.ToLower(filepath.Ext(s.Path)); string(head) != wasmMagic && ext != ".wasm" && ext != ".wat" {
		return nil, nil
	}
	binary, err := io.ReadAll(io.LimitReader(io.MultiReader(bytes.NewReader(head[:n]), file), maxModule+1))
	if len(binary) > maxModule {
		return nil, fmt.Errorf("it is over %d MiB", maxModule>>20)
	}
	return binary, err
}
