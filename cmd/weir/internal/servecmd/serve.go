// Package servecmd has weir serve and weir config check. It loads the files that the settings name, starts the broker,
// and reloads it on SIGHUP or at a request to the admin port.
package servecmd

import (
	"context"
	"errors"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/alecthomas/kong"
	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/cmd/weir/internal/config"
	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
	"github.com/weirmq/weir/internal/cores"
)

// Serve is weir serve.
type Serve struct {
	Flags config.Flags `embed:""`
}

// Run runs the broker until ctx ends or the broker fails.
func (c *Serve) Run(ctx context.Context, parsed *kong.Context, version cli.Version) error {
	// The broker must not exit when the reader of its log goes away. signal.Ignore would do that too, but plugin
	// processes would inherit it.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	cores.AddSpareProcs()
	from, err := c.Flags.Resolve(parsed)
	if err != nil {
		return err
	}
	log := startLog(newLogger(&c.Flags.Settings))
	defer log.Stop()
	s := newServer(&c.Flags.Settings, from, parsed, log.Logger())
	if err := s.prepare(ctx, s.initial.Data); err != nil {
		return err
	}
	defer s.plugins.chain.Close()
	s.version = string(version)
	broker, err := s.open()
	if err != nil {
		return err
	}
	requests := make(reloadRequests)
	s.connectors = connector.NewSet(broker, s.logger)
	if err = s.start(ctx, broker, requests); err == nil {
		s.run(ctx, broker, hangups, requests)
	}
	s.connectors.Close()
	if err := errors.Join(err, broker.Close()); err != nil {
		return err
	}
	s.plugins.chain.Close()
	s.logger.Info("stopped")
	return nil
}

func (s *server) open() (*core.Broker, error) {
	driver, err := s.startDriver()
	if err != nil {
		return nil, err
	}
	set := &s.initial
	limits, heap := set.Limits.Core(), limitHeap()
	if fitBudgets(&limits, heap, s.from) {
		s.loweredBudgets = []any{"heap_limit", heap, "output_budget", limits.OutputBudget, "input_budget", limits.InputBudget}
	}
	return core.New(core.Config{
		DataDir: set.Data, Limits: &limits, Logger: s.logger, Driver: driver, Cluster: s.cluster,
		Version: s.version, SysInterval: time.Duration(set.SysInterval), MaxHandshakes: int(set.TLSMaxHandshakes),
		Plugins: s.plugins.chain, AllowAnonymous: set.AllowAnonymous,
		ReplaceForeignSessions: set.ForeignSession == "replace", HideDenials: set.HideDenials,
	})
}

// start starts the connectors, and binds the listeners and the admin port. It logs nothing until all are bound, so that a
// failed start prints one line.
func (s *server) start(ctx context.Context, broker *core.Broker, requests reloadRequests) error {
	// The connectors come first, so that they get the very first message.
	if err := s.connectors.Apply(ctx, s.connectorConfigs...); err != nil {
		s.warnings = append(s.warnings, cli.OneLine(err))
	}
	var bound []string
	for _, ln := range s.listeners {
		addr, err := broker.ListenWith(ln.Address, ln.coreConfig())
		if err != nil {
			return s.from.Annotate("listen", err)
		}
		bound = append(bound, ln.URL.Scheme+"://"+addr.String())
	}
	if err := s.startAdmin(broker, requests); err != nil {
		return err
	}
	for _, address := range bound {
		s.logger.Info("listening", "address", address)
	}
	if s.ioFallback != nil {
		s.logger.Warn("using netpoll instead of io_uring", "cause", s.ioFallback)
	}
	if s.loweredBudgets != nil {
		s.logger.Info("the default budgets are lowered to fit the memory", s.loweredBudgets...)
	}
	logWarnings(s.logger, s.warnings)
	for _, l := range s.plugins.links {
		s.logger.Info("plugin loaded", "plugin", l.Name, "hooks", l.Plugin.Manifest().Hooks.String())
	}
	s.logSeveral("tokens of any of these issuers are accepted", "jwt_issuer", s.initial.Access.JWTIssuer)
	s.logSeveral("tokens for any of these audiences are accepted", "jwt_audience", s.initial.Access.JWTAudience)
	stats := broker.Stats()
	s.logger.Info("ready", "version", s.version, "io", s.io, "data", s.initial.Data, "sessions", stats.Sessions,
		"retained", stats.Retained)
	return nil
}

// logSeveral logs a setting's values if it has more than one, since an operator may expect a repeated flag to override
// the earlier ones. Each line of an item is a value.
func (s *server) logSeveral(message, key string, items []string) {
	values := strings.FieldsFunc(strings.Join(items, "\n"), func(r rune) bool { return r == '\n' || r == '\r' })
	if len(values) > 1 {
		s.logger.Info(message, key, values)
	}
}

// run handles reloads until ctx ends or the broker fails.
func (s *server) run(ctx context.Context, broker *core.Broker, hangups <-chan os.Signal, requests reloadRequests) {
	reload := func() core.ReloadResult {
		s.notify(daemon.SdNotifyReloading + "\n" + daemon.SdNotifyMonotonicUsec())
		defer s.notify(daemon.SdNotifyReady)
		return s.reload(ctx)
	}
	s.notify(daemon.SdNotifyReady)
	defer s.notify(daemon.SdNotifyStopping)
	for {
		select {
		case <-hangups:
			reload()
		case result := <-requests:
			result <- reload()
		case <-ctx.Done():
			s.logger.Info("stopping")
			return
		case <-broker.Failed():
			return
		}
	}
}

// notify sends a state to systemd, if systemd has started the broker.
func (s *server) notify(state string) {
	if _, err := daemon.SdNotify(false, state); err != nil {
		s.logger.Warn("the service manager could not be notified", "cause", err)
	}
}
