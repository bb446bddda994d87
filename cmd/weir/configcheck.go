package main

import (
	"context"
	"fmt"

	"github.com/alecthomas/kong"

	"github.com/weirmq/weir/internal/termtext"
)

type configCommand struct {
	Check configCheckCommand `cmd:"" help:"Check the settings, and load every file that they name, without starting the broker."`
}

type configCheckCommand struct {
	File  string       `arg:"" optional:"" help:"The config file, as with --config."`
	Serve serveCommand `embed:""`
}

// Run binds no port, and leaves the data folder alone, so it is safe beside a running broker.
func (c *configCheckCommand) Run(ctx context.Context, parsed *kong.Context) error {
	if c.File != "" {
		c.Serve.Config = c.File
	}
	s, err := c.Serve.prepare(ctx, parsed, true)
	if err != nil {
		return err
	}
	defer s.policy.chain.Close()
	warnOf(s.logger, s.warnings)
	what := "the settings from flags and variables are good; no config file was named"
	if c.Serve.Config != "" {
		what = termtext.Safe(c.Serve.Config) + " is good"
	}
	_, err = fmt.Printf("%s (listeners: %d, plugins: %d)\n", what, len(s.ports), len(s.policy.links))
	return err
}
