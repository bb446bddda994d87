package adminclient

import (
	"cmp"
	"path/filepath"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/cmd/weir/internal/config"
	"github.com/weirmq/weir/internal/adminapi"
)

// FileFlags say where a broker keeps its data folder and its config file.
type FileFlags struct {
	Data   string `env:"WEIR_DATA" placeholder:"DIR" help:"The broker's data folder."`
	Config string `env:"WEIR_CONFIG" placeholder:"FILE" help:"The broker's config file, in place of other flags. Default: /etc/weir/weir.toml, unless ./weir-data has a token."`
}

// fileSettings are the settings of a broker that this package needs, as the flags and the config file give them.
type fileSettings struct {
	data, admin, certificate string
	// adminPlace names the line of the config file that sets admin, for error messages.
	adminPlace string
}

// DataFolder returns the broker's data folder.
func (f *FileFlags) DataFolder() (string, error) {
	files, err := f.find(config.PackagedFile)
	return files.data, err
}

// find reads the config file that the flags name. If they name neither that nor a data folder, and the default data
// folder has no token, it reads fallbackConfig if that exists.
func (f *FileFlags) find(fallbackConfig string) (files fileSettings, err error) {
	path := f.Config
	if path == "" && f.Data == "" && !cli.MayExist(filepath.Join(defaultDataFolder, adminapi.TokenFile)) &&
		cli.MayExist(fallbackConfig) {
		path = fallbackConfig
	}
	var entries []config.Entry
	if path != "" {
		if entries, err = config.ReadFile(path); err != nil {
			return files, cli.SuggestSudo(err)
		}
	}
	wanted := map[string]*string{"data": &files.data, "admin": &files.admin, "tls_cert": &files.certificate}
	for _, e := range entries {
		if target := wanted[e.Key]; target != nil {
			if err := e.Assign(target); err != nil {
				return files, err
			}
		}
		if e.Key == "admin" {
			files.adminPlace = e.Place
		}
	}
	files.data = cmp.Or(f.Data, files.data, defaultDataFolder)
	return files, nil
}
