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

// pluginChain keeps a broker's chain in line with its settings.
type pluginChain struct {
	chain *plugins.Chain
	// data is the data folder, or empty if nothing may be written there.
	data string
	// links are in the chain, each loaded from the source at its index.
	links   []plugins.Link
	entries []config.PluginEntry
}

// load loads every plugin afresh, and swaps them in together. One that is broken is replaced by
// its running self, and named in kept. If it has none, nothing changes: to leave it out could open
// what it was to guard.
func (p *pluginChain) load(ctx context.Context, wanted *config.AccessSettings, from config.Sources) (kept []error, err error) {
	list, err := wanted.PluginEntries(p.cacheDir, from)
	if err != nil {
		return nil, err
	}
	if len(list) == 0 && len(p.links) > 0 { // as from a config file that is empty for a moment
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

// cacheDir returns where compiled modules are kept. It may be the first to make the data folder,
// which must outlast a power cut as it does when the store makes it. Whatever is wrong with the
// folder is the store's to report.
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
