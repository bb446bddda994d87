package servecmd

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/cmd/weir/internal/config"
	"github.com/weirmq/weir/internal/termtext"
)

// Config is weir config.
type Config struct {
	Check configCheckCommand `cmd:"" help:"Check the settings, and load every file that they name, without starting the broker."`
}

type configCheckCommand struct {
	File  string       `arg:"" optional:"" help:"The config file, as with --config. Default, with no flag either: /etc/weir/weir.toml, if it exists."`
	Flags config.Flags `embed:""`
}

// Run loads the settings and their files. It binds no port and writes nothing to the data folder, so it is safe beside a
// running broker.
func (c *configCheckCommand) Run(ctx context.Context, parsed *kong.Context) error {
	if c.File != "" {
		c.Flags.Config = c.File
	} else if len(parsed.Args) == len(strings.Fields(parsed.Command())) && c.Flags.Config == "" && cli.MayExist(config.PackagedFile) {
		c.Flags.Config = config.PackagedFile
	}
	from, err := c.Flags.Resolve(parsed)
	if err != nil {
		return cli.SuggestSudo(err)
	}
	s := newServer(&c.Flags.Settings, from, parsed, newLogger(&c.Flags.Settings))
	if err := s.prepare(ctx, ""); err != nil {
		return cli.SuggestSudo(err)
	}
	defer s.plugins.chain.Close()
	if err := s.checkFolders(); err != nil {
		return err
	}
	logWarnings(s.logger, s.warnings)
	what := "the settings from flags and variables are good; no config file was named"
	if c.Flags.Config != "" {
		what = termtext.Safe(c.Flags.Config) + " is good"
	}
	counts := fmt.Sprintf("listeners: %d, plugins: %d", len(s.listeners), len(s.plugins.links))
	if n := len(s.connectorConfigs); n > 0 {
		counts += fmt.Sprintf(", connectors: %d", n)
	}
	_, err = fmt.Printf("%s (%s)\n", what, counts)
	return err
}

// checkFolders checks the data folder and the folders of Unix sockets. A missing folder for a socket is only a warning,
// because a service manager may create it at the start.
func (s *server) checkFolders() error {
	for _, p := range s.listeners {
		if _, err := os.Stat(filepath.Dir(p.URL.Address)); p.URL.Scheme == "unix" && errors.Is(err, fs.ErrNotExist) {
			s.warnings = append(s.warnings, "the folder of "+p.Address+" does not exist now")
		}
	}
	info, err := os.Stat(s.initial.Data)
	switch {
	case errors.Is(err, syscall.ENOTDIR), err == nil && !info.IsDir():
		return s.from.Annotate("data", fmt.Errorf("%s is not a folder", s.initial.Data))
	case err == nil && os.Geteuid() == 0:
		if owner, ok := info.Sys().(*syscall.Stat_t); ok && owner.Uid != 0 {
			s.warnings = append(s.warnings, "root can read files that the owner of the data folder may not; check as that user too, with sudo -u")
		}
	}
	return nil
}
