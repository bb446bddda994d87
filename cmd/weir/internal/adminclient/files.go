package adminclient

import (
	"cmp"
	"path/filepath"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/cmd/weir/internal/config"
	"github.com/weirmq/weir/internal/adminapi"
)

// FileFlags tell where a broker keeps its files.
type FileFlags struct {
	Data   string `env:"WEIR_DATA" placeholder:"DIR" help:"The broker's data folder."`
	Config string `env:"WEIR_CONFIG" placeholder:"FILE" help:"The broker's config file, in place of other flags. Default: /etc/weir/weir.toml, unless ./weir-data has a token."`
}

// fileSettings is what the flags and the config file say of a broker.
type fileSettings struct {
	data, admin, certificate string
	// adminPlace is the line of the config file that has admin.
	adminPlace string
}

// DataFolder returns the broker's data folder.
func (f *FileFlags) DataFolder() (string, error) {
	home, err := f.find(config.PackagedFile)
	return home.data, err
}

func (f *FileFlags) find(fallbackConfig string) (home fileSettings, err error) {
	path := f.Config
	if path == "" && f.Data == "" && !cli.MayExist(filepath.Join(defaultDataFolder, adminapi.TokenFile)) && cli.MayExist(fallbackConfig) {
		path = fallbackConfig
	}
	var entries []config.Entry
	if path != "" {
		if entries, err = config.ReadFile(path); err != nil {
			return home, cli.SuggestSudo(err)
		}
	}
	wanted := map[string]*string{"data": &home.data, "admin": &home.admin, "tls_cert": &home.certificate}
	for _, e := range entries {
		if target := wanted[e.Key]; target != nil {
			if err := e.Assign(target); err != nil {
				return home, err
			}
		}
		if e.Key == "admin" {
			home.adminPlace = e.Place
		}
	}
	home.data = cmp.Or(f.Data, home.data, defaultDataFolder)
	return home, nil
}
