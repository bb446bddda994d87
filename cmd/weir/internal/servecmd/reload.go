package servecmd

import (
	"context"
	"slices"
	"strings"

	"github.com/weirmq/weir/cmd/weir/internal/cli"
	"github.com/weirmq/weir/cmd/weir/internal/config"
	"github.com/weirmq/weir/core"
)

// reloadRun is one reload, which reads the config file and all the files that it names again.
type reloadRun struct {
	*server
	result core.ReloadResult
}

// reload applies the settings that can change while the broker runs: the certificates, the connectors and the plugins.
func (s *server) reload(ctx context.Context) core.ReloadResult {
	r := reloadRun{server: s}
	next, from, listeners, err := s.reconfigure()
	if err != nil {
		r.addProblem("reload: the settings stay as they were", err)
		next, from, listeners = s.latest, s.from, nil
	}
	r.renewCertificates(&next, listeners)
	r.applyConnectors(ctx, &next)
	kept, err := s.plugins.load(ctx, &next.Access, from)
	if err != nil {
		r.addProblem("reload failed; the plugins, password file and ACL file stay as they were", err)
		return r.finish(&next)
	}
	s.latest, s.from = next, from
	for _, err := range kept {
		r.addProblem("reload: the old version stays in force", err)
	}
	result := r.finish(&next)
	s.logger.Info("reloaded", "plugins", len(s.plugins.links), "problems", len(result.Problems))
	return result
}

func (s *server) reconfigure() (config.Settings, config.Sources, []config.Listener, error) {
	next, from, err := config.Parse(s.args)
	if err != nil {
		return config.Settings{}, nil, nil, err
	}
	listeners, err := next.Listeners(from)
	return next, from, listeners, err
}

// applyConnectors starts, restarts and stops connectors. If any section is wrong, all stay as they were.
func (r *reloadRun) applyConnectors(ctx context.Context, next *config.Settings) {
	configs, err := next.Connectors.Load(&r.initial.Limits)
	if err != nil {
		r.addProblem("reload: the bridges and sinks stay as they were", err)
		next.Connectors = r.latest.Connectors
		return
	}
	r.latest.Connectors = next.Connectors
	if err := r.connectors.Apply(ctx, configs...); err != nil {
		r.addProblem("reload: a connector has not started", err)
	}
}

func (r *reloadRun) addProblem(message string, err error) {
	if text := cli.OneLine(err); !slices.Contains(r.result.Problems, text) { // listeners that share a file have the same error
		r.logger.Error(message, "cause", err)
		r.result.Problems = append(r.result.Problems, text)
	}
}

// renewCertificates reads each listener's TLS files again, under the names in next if the listener is still there. Other
// changes to the listeners are added to NeedRestart. next is nil if the new settings could not be read.
func (r *reloadRun) renewCertificates(s *config.Settings, next []config.Listener) {
	var warnings []string
	renew := func(c *certificates, wanted config.TLSSettings) config.TLSSettings {
		wanted = c.settings.WithFilesOf(wanted)
		more, err := c.load(wanted)
		warnings = append(warnings, more...)
		if err != nil {
			r.addProblem("reload: the old certificates stay in force", err)
		}
		return wanted
	}
	sameAddress := func(a loadedListener, b config.Listener) bool { return a.Address == b.Address }
	if next != nil && !slices.EqualFunc(r.listeners, next, sameAddress) {
		r.result.NeedRestart = append(r.result.NeedRestart, "listen")
	}
	for _, ln := range r.listeners {
		i := slices.IndexFunc(next, func(l config.Listener) bool { return l.Address == ln.Address })
		if i < 0 {
			if ln.certs != nil {
				renew(ln.certs, ln.certs.settings)
			}
			continue
		}
		if ln.certs != nil {
			ln.Options.TLS = renew(ln.certs, next[i].Options.TLS)
		}
		r.result.NeedRestart = append(r.result.NeedRestart, config.ChangedKeys(ln.Options, next[i].Options)...)
		next = slices.Delete(next, i, i+1)
	}
	if r.adminCerts != nil {
		renew(r.adminCerts, s.Listener.TLS.ForAdmin())
	}
	logWarnings(r.logger, warnings)
}

// finish adds the other changed settings to NeedRestart, and returns the result.
func (r *reloadRun) finish(next *config.Settings) core.ReloadResult {
	running := r.initial
	running.Access, running.Listen, running.Listener = next.Access, next.Listen, next.Listener
	keys := slices.Concat(r.result.NeedRestart, config.ChangedKeys(running, *next))
	slices.Sort(keys)
	r.result.NeedRestart = slices.Compact(keys)
	if len(keys) > 0 {
		r.logger.Warn("reload: some settings need a restart", "keys", strings.Join(r.result.NeedRestart, ","))
	}
	return r.result
}
