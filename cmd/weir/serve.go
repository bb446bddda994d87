package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"strings"
	"syscall"

	"github.com/alecthomas/kong"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/netio/netpoll"
	"github.com/weirmq/weir/plugins"
)

type serveCommand struct {
	Config   string   `env:"WEIR_CONFIG" placeholder:"FILE" help:"A TOML file. Flags override WEIR_* variables, which override it."`
	Settings settings `embed:""`
}

func (c *serveCommand) Run(ctx context.Context, parsed *kong.Context) error {
	from, err := c.configure(parsed)
	if err != nil {
		return err
	}
	// A log reader that has gone should not end the broker. Unlike Ignore, Notify is not inherited by plugins.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	s := &c.Settings
	logger := s.logger()
	p := &policy{chain: plugins.NewChain(logger), logger: logger, args: parsed.Args, settings: *s}
	defer p.chain.Close()
	if _, err := p.load(ctx, &s.Policy, from); err != nil {
		return err
	}
	broker, err := s.open(p.chain, logger)
	if err != nil {
		return err
	}
	err = s.serve(ctx, broker, p, hangups)
	if err := errors.Join(err, broker.Close()); err != nil {
		return err
	}
	p.chain.Close()
	logger.Info("stopped")
	return nil
}

func (s *settings) logger() *slog.Logger {
	options := &slog.HandlerOptions{Level: slog.Level(s.LogLevel)}
	if s.LogFormat == "json" {
		return slog.New(slog.NewJSONHandler(os.Stderr, options))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, options))
}

func (s *settings) open(chain *plugins.Chain, logger *slog.Logger) (*core.Broker, error) {
	loops := int(s.EventLoops)
	if loops == 0 {
		loops = runtime.GOMAXPROCS(0)
	}
	driver, err := netpoll.New(loops)
	if err != nil {
		return nil, err
	}
	limits := s.Limits.limits()
	return core.New(core.Config{
		DataDir: s.Data, Limits: &limits, Logger: logger, Driver: driver,
		Plugins: chain, AllowAnonymous: s.AllowAnonymous, ReplaceForeignSessions: s.ForeignSession == "replace", HideDenials: s.HideDenials,
	})
}

// serve logs nothing until every port is bound, so that a failed start is one line.
func (s *settings) serve(ctx context.Context, broker *core.Broker, p *policy, hangups <-chan os.Signal) error {
	from, logger := p.from, p.logger
	var bound []string
	for _, address := range s.Listen {
		addr, err := broker.Listen(strings.TrimSpace(address))
		if errors.Is(err, core.ErrExposed) {
			err = fmt.Errorf("%w; set --password-file or a plugin, or pass --allow-anonymous to let them", err)
		}
		if err != nil {
			return from.blame("listen", err)
		}
		bound = append(bound, addr.Network()+"://"+addr.String())
	}
	if err := s.startAdmin(broker, from, logger); err != nil {
		return err
	}
	for _, address := range bound {
		logger.Info("listening", "address", address)
	}
	for _, l := range p.links {
		logger.Info("plugin loaded", "plugin", l.Name, "hooks", l.Plugin.Manifest().Hooks.String())
	}
	stats := broker.Stats()
	logger.Info("ready", "version", currentVersion(), "data", s.Data, "sessions", stats.Sessions, "retained", stats.Retained)
	for {
		select {
		case <-hangups:
			p.reload(ctx)
		case <-ctx.Done():
			logger.Info("stopping")
			return nil
		case <-broker.Failed():
			return nil
		}
	}
}
