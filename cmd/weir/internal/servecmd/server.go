package servecmd

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/weirmq/weir/cmd/weir/internal/config"
	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/core/connector"
	"github.com/weirmq/weir/internal/listenurl"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// server is the state of weir serve: the settings, with every file that they name loaded. Making one needs neither a port
// nor the store, so weir config check makes one too. Only one goroutine uses it.
type server struct {
	logger  *slog.Logger
	version string
	args    []string
	// initial has the settings at the start, and latest those of the last successful reload. from has the sources of
	// latest.
	initial, latest config.Settings
	from            config.Sources

	plugins    pluginChain
	listeners  []loadedListener
	adminCerts *certificates
	cluster    core.Cluster
	warnings   []string
	// connectorConfigs are those of the start. connectors runs them once the broker does.
	connectorConfigs []connector.Config
	connectors       *connector.Set

	io             string // the I/O driver that runs
	ioFallback     error  // why io_uring does not run, if the settings ask for it
	loweredBudgets []any  // attributes for the log, if fitBudgets has lowered a budget
}

// loadedListener is a listener with its certificates loaded, which is ready to be bound.
type loadedListener struct {
	config.Listener
	certs *certificates // nil without TLS
}

func (l *loadedListener) coreConfig() core.ListenConfig {
	if l.certs == nil {
		return l.CoreConfig(nil)
	}
	return l.CoreConfig(l.certs.config())
}

// newServer returns a server that has yet to be prepared. It warns of unknown variables at once, since a misspelled variable
// may be the reason why the server then cannot start.
func newServer(settings *config.Settings, from config.Sources, parsed *kong.Context, logger *slog.Logger) *server {
	var warnings []string
	for _, v := range config.UnknownVariables(parsed.Model.Node, os.Environ()) {
		warnings = append(warnings, v.String())
	}
	logWarnings(logger, warnings)
	return &server{logger: logger, args: parsed.Args, initial: *settings, latest: *settings, from: from}
}

// prepare loads the files that the settings name. If it succeeds, the caller must close the server's plugin chain. data is
// the folder in which compiled plugins may be cached, or "" if nothing may be written.
func (s *server) prepare(ctx context.Context, data string) (err error) {
	if err := s.loadListeners(); err != nil {
		return err
	}
	if s.cluster, err = s.initial.Cluster.Load(s.from); err != nil {
		return err
	}
	if s.connectorConfigs, err = s.initial.Connectors.Load(&s.initial.Limits); err != nil {
		return err
	}
	s.plugins.chain, s.plugins.data = plugins.NewChain(s.logger), data
	if _, err = s.plugins.load(ctx, &s.initial.Access, s.from); err == nil {
		err = s.checkAddresses()
	}
	if err != nil {
		s.plugins.chain.Close()
	}
	return err
}

func (s *server) loadListeners() error {
	listeners, err := s.initial.Listeners(s.from)
	if err != nil {
		return err
	}
	used := false
	load := func(settings config.TLSSettings) (*certificates, error) {
		certs := new(certificates)
		warnings, err := certs.load(settings)
		s.warnings, used = append(s.warnings, warnings...), true
		return certs, err
	}
	for _, l := range listeners {
		ln := loadedListener{Listener: l}
		if l.URL.TLS() {
			if ln.certs, err = load(l.Options.TLS); err != nil {
				return err
			}
		}
		s.listeners = append(s.listeners, ln)
	}
	given := s.initial.Listener.TLS
	switch _, secure, err := parseAdmin(s.initial.Admin); {
	case err != nil:
		return s.from.Annotate("admin", err)
	case secure && given.Cert == "":
		return s.from.Annotate("admin", errors.New("https needs --tls-cert and --tls-key"))
	case secure:
		s.adminCerts, err = load(given.ForAdmin())
		return err
	case !used && (given.Cert != "" || given.Key != "" || given.ClientCA != ""):
		s.warnings = append(s.warnings, "no listener uses TLS; add one such as --listen tls://:8883")
		if given.Cert != "" {
			_, err = load(given)
		}
		return err
	}
	return nil
}

// checkAddresses finds the errors that core.Broker.Listen would report for the addresses, before any port is bound.
func (s *server) checkAddresses() error {
	taken := map[listenurl.Binding]bool{}
	for _, ln := range s.listeners {
		at, err := ln.URL.Resolve()
		if err == nil && at.Exposed && !s.initial.AllowAnonymous && !ln.Options.TLS.RequiresClientCert() &&
			!s.plugins.chain.Has(hook.Authenticate) {
			certificates := "--tls-client-ca"
			if ln.Options.TLS.ClientCA != "" {
				certificates = "--tls-client-auth=require"
			}
			err = fmt.Errorf("%w; set --password-file, %s or a plugin, or pass --allow-anonymous to let them",
				core.ErrExposed, certificates)
		}
		if err == nil && taken[at] && !strings.HasSuffix(at.Address, ":0") {
			err = errors.New("another listener has that address")
		}
		taken[at] = true
		if err != nil {
			return s.from.Annotate("listen", fmt.Errorf("listen on %s: %w", ln.Address, err))
		}
	}
	admin, _, _ := parseAdmin(s.initial.Admin)
	if at, _ := (listenurl.URL{Address: admin}).Resolve(); taken[at] && s.from["admin"] != "" && !strings.HasSuffix(at.Address, ":0") {
		return s.from.Annotate("admin", errors.New("a listener has that address"))
	}
	return nil
}
