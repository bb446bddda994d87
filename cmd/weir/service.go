package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"

	"github.com/alecthomas/kong"

	"github.com/weirmq/weir/core"
	"github.com/weirmq/weir/internal/listenurl"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// service is the settings, with every file that they name loaded: all that can be had without a
// port or the data folder. One goroutine uses it.
type service struct {
	logger *slog.Logger
	args   []string
	// started is what the broker began with, and latest and from what the last reload led to.
	started, latest settings
	from            sources

	policy     policy
	ports      []port
	adminCerts *certificates
	cluster    core.Cluster
	warnings   []string

	io        driver // the one that runs
	ioRefusal error  // why that is not the one in the settings
	fitted    []any  // for the log, if the budgets are below their defaults
}

// port is a listener that is ready to be bound.
type port struct {
	listener
	certs *certificates // nil without TLS
}

// prepare returns a service whose chain the caller must close. Unless dry, it may cache compiled
// plugins in the data folder.
func (c *serveCommand) prepare(ctx context.Context, parsed *kong.Context, dry bool) (*service, error) {
	from, err := c.configure(parsed)
	if err != nil {
		return nil, err
	}
	s := &service{logger: c.Settings.logger(), args: parsed.Args, started: c.Settings, latest: c.Settings, from: from}
	if err := s.loadListeners(); err != nil {
		return nil, err
	}
	if s.cluster, err = s.started.Cluster.load(from); err != nil {
		return nil, err
	}
	if s.policy.chain = plugins.NewChain(s.logger); !dry {
		s.policy.data = s.started.Data
	}
	if _, err = s.policy.load(ctx, &s.started.Policy, from); err == nil {
		err = s.checkAddresses()
	}
	if err != nil {
		s.policy.chain.Close()
		return nil, err
	}
	return s, nil
}

func (s *service) loadListeners() error {
	listeners, err := s.started.listeners(s.from)
	if err != nil {
		return err
	}
	used := false
	load := func(settings tlsSettings) (*certificates, error) {
		certs := new(certificates)
		warnings, err := certs.load(settings)
		s.warnings, used = append(s.warnings, warnings...), true
		return certs, err
	}
	for _, l := range listeners {
		e := port{listener: l}
		if l.url.TLS() {
			if e.certs, err = load(l.options.TLS); err != nil {
				return err
			}
		}
		s.ports = append(s.ports, e)
	}
	given := s.started.Listener.TLS
	switch _, secure, err := parseAdmin(s.started.Admin); {
	case err != nil:
		return s.from.blame("admin", err)
	case secure && given.Cert == "":
		return s.from.blame("admin", errors.New("https needs --tls-cert and --tls-key"))
	case secure:
		s.adminCerts, err = load(given.serverOnly())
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

// checkAddresses says before any port is bound what core.Broker.Listen would.
func (s *service) checkAddresses() error {
	taken := map[listenurl.Binding]bool{}
	for _, e := range s.ports {
		at, err := e.url.Resolve()
		if err == nil && at.Exposed && !s.started.AllowAnonymous && !e.options.TLS.certifies() && !s.policy.chain.Has(hook.Authenticate) {
			certificates := "--tls-client-ca"
			if e.options.TLS.ClientCA != "" {
				certificates = "--tls-client-auth=require"
			}
			err = fmt.Errorf("%w; set --password-file, %s or a plugin, or pass --allow-anonymous to let them", core.ErrExposed, certificates)
		}
		if err == nil && taken[at] && !strings.HasSuffix(at.Address, ":0") {
			err = errors.New("another listener has that address")
		}
		if taken[at] = true; err != nil {
			return s.from.blame("listen", fmt.Errorf("listen on %s: %w", e.address, err))
		}
	}
	admin, _, _ := parseAdmin(s.started.Admin)
	if at, _ := (listenurl.URL{Address: admin}).Resolve(); taken[at] && s.from["admin"] != "" && !strings.HasSuffix(at.Address, ":0") {
		return s.from.blame("admin", errors.New("a listener has that address"))
	}
	return nil
}

func warnOf(logger *slog.Logger, warnings []string) {
	slices.Sort(warnings)
	for _, warning := range slices.Compact(warnings) {
		logger.Warn("check the settings", "cause", warning)
	}
}
