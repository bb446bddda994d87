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
	// Neither a closed terminal nor a log reader that has gone should end the broker.
	signal.Ignore(syscall.SIGHUP, syscall.SIGPIPE)
	s := &c.Settings
	logger := s.logger()
	broker, err := s.open(logger)
	if err != nil {
		return err
	}
	err = s.serve(ctx, broker, from, logger)
	if err := errors.Join(err, broker.Close()); err != nil {
		return err
	}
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

func (s *settings) open(logger *slog.Logger) (*core.Broker, error) {
	loops := int(s.EventLoops)
	if loops == 0 {
		loops = runtime.GOMAXPROCS(0)
	}
	driver, err := netpoll.New(loops)
	if err != nil {
		return nil, err
	}
	limits := s.Limits.limits()
	return core.New(core.Config{DataDir: s.Data, AllowAnonymous: s.AllowAnonymous, Limits: &limits, Logger: logger, Driver: driver})
}

// serve logs nothing until every port is bound, so that a failed start is one line.
func (s *settings) serve(ctx context.Context, broker *core.Broker, from sources, logger *slog.Logger) error {
	var bound []string
	for _, address := range s.Listen {
		addr, err := broker.Listen(strings.TrimSpace(address))
		if errors.Is(err, core.ErrExposed) {
			err = fmt.Errorf("%w; pass --allow-anonymous to let them", err)
		}
		if err != nil {
			return from.blame("listen", err)
		}
		bound = append(bound, addr.Network()+"://"+addr.String())
	}
	if s.Admin != "off" {
		switch admin, err := startAdmin(ctx, s.Admin, broker, logger); {
		case err == nil:
			defer admin.Close()
		case from["admin"] != "":
			return from.blame("admin", err)
		default: // a second broker on the machine should not fail for a port that it did not ask for
			logger.Warn("running without the admin port", "cause", err)
		}
	}
	for _, address := range bound {
		logger.Info("listening", "address", address)
	}
	stats := broker.Stats()
	logger.Info("ready", "version", currentVersion(), "data", s.Data, "sessions", stats.Sessions, "retained", stats.Retained)
	select {
	case <-ctx.Done():
		logger.Info("stopping")
	case <-broker.Failed():
	}
	return nil
}
