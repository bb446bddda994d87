package servecmd

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"github.com/weirmq/weir/cmd/weir/internal/config"
	"github.com/weirmq/weir/plugins"
)

// pluginChain is the broker's chain of plugins, with what a reload needs to update it.
type pluginChain struct {
	chain *plugins.Chain
	// data is the data folder, or "" if nothing may be written there.
	data string
	// links are the plugins in the chain. links[i] was loaded from entries[i].
	links   []plugins.Link
	entries []config.PluginEntry
}

// load loads every plugin again, and replaces the chain's plugins in one step. If a plugin fails to load, its running
// version stays in the chain, and its error is returned in kept. If it has no running version, load fails and changes
// nothing, because a chain without that plugin could allow what the plugin was to deny.
func (p *pluginChain) load(ctx context.Context, wanted *config.AccessSettings, from config.Sources) (kept []error, err error) {
	list, err := wanted.PluginEntries(p.cacheDir, from)
	if err != nil {
		return nil, err
	}
	if len(list) == 0 && len(p.links) > 0 { // for example, the config file is empty for a moment
		return nil, errors.New("no plugin, password file, ACL file or JWT key is configured any more; to run without any, restart")
	}
	var links, fresh []plugins.Link
	defer func() {
		for i := 0; err != nil && i < len(fresh); i++ {
			err = errors.Join(err, fresh[i].Plugin.Close())
		}
	}()
	for _, s := range list {
		link, err := s.Load(ctx, p.chain)
		switch old := slices.IndexFunc(p.entries, func(o config.PluginEntry) bool { return o.Name == s.Name && o.Path == s.Path }); {
		case err == nil:
			fresh = append(fresh, link)
		case old >= 0:
			link, kept = p.links[old], append(kept, err)
		default:
			return nil, from.Annotate(s.Flag, err)
		}
		links = append(links, link)
	}
	if err := p.chain.Set(links...); err != nil {
		return nil, err
	}
	p.links, p.entries = links, list
	return kept, nil
}

// cacheDir returns the folder for compiled WebAssembly modules. Plugins load before the store opens, so cacheDir may have
// to create the data folder. It then syncs the parent folders, so that the data folder survives a power cut as it does
// when the store creates it. It ignores errors, which the store will report.
func (p *pluginChain) cacheDir() string {
	if p.data == "" {
		return ""
	}
	data, err := filepath.Abs(p.data)
	if _, missing := os.Stat(data); err == nil && missing != nil && os.MkdirAll(data, 0o700) == nil {
		for dir := data; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
			if parent, err := os.Open(filepath.Dir(dir)); err == nil {
				_, _ = parent.Sync(), parent.Close()
			}
		}
	}
	return filepath.Join(p.data, "wasm-cache")
}
