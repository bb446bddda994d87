package main

import (
	"context"
	"slices"
	"strings"

	"github.com/weirmq/weir/core"
)

// reloadRun is one reading of the config file, and of all the files that it names.
type reloadRun struct {
	*service
	result core.ReloadResult
}

func (s *service) reload(ctx context.Context) core.ReloadResult {
	r := reloadRun{service: s}
	next, from, listeners, err := s.reconfigure()
	if err != nil {
		r.addProblem("reload: the settings stay as they were", err)
		next, from, listeners = s.latest, s.from, nil
	}
	r.renewCertificates(&next, listeners)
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

func (s *service) reconfigure() (settings, sources, []listener, error) {
	var c commands
	parsed, err := newParser(&c).Parse(s.args)
	if err != nil {
		return settings{}, nil, nil, err
	}
	from, err := c.Serve.configure(parsed)
	if err != nil {
		return settings{}, nil, nil, err
	}
	listeners, err := c.Serve.Settings.listeners(from)
	return c.Serve.Settings, from, listeners, err
}

func (r *reloadRun) addProblem(message string, err error) {
	if text := oneLine(err); !slices.Contains(r.result.Problems, text) { // listeners share files
		r.logger.Error(message, "cause", err)
		r.result.Problems = append(r.result.Problems, text)
	}
}

// renewCertificates reads each listener's files, under their new names if next has any. It notes
// what else has changed about the listeners.
func (r *reloadRun) renewCertificates(s *settings, next []listener) {
	var warnings []string
	renew := func(c *certificates, wanted tlsSettings) tlsSettings {
		wanted = c.settings.withFilesOf(wanted)
		more, err := c.load(wanted)
		if warnings = append(warnings, more...); err != nil {
			r.addProblem("reload: the old certificates stay in force", err)
		}
		return wanted
	}
	if next != nil && !slices.EqualFunc(r.listeners, next, func(e loadedListener, l listener) bool { return e.address == l.address }) {
		r.result.NeedRestart = append(r.result.NeedRestart, "listen")
	}
	for _, e := range r.listeners {
		i := slices.IndexFunc(next, func(l listener) bool { return l.address == e.address })
		if i < 0 {
			if e.certs != nil {
				renew(e.certs, e.certs.settings)
			}
			continue
		}
		if e.certs != nil {
			e.options.TLS = renew(e.certs, next[i].options.TLS)
		}
		r.result.NeedRestart = append(r.result.NeedRestart, changedKeys(e.options, next[i].options)...)
		next = slices.Delete(next, i, i+1)
	}
	if r.adminCerts != nil {
		renew(r.adminCerts, s.Listener.TLS)
	}
	logWarnings(r.logger, warnings)
}

func (r *reloadRun) finish(next *settings) core.ReloadResult {
	running := r.initial
	running.Access, running.Listen, running.Listener = next.Access, next.Listen, next.Listener
	keys := slices.Concat(r.result.NeedRestart, changedKeys(running, *next))
	slices.Sort(keys)
	if r.result.NeedRestart = slices.Compact(keys); len(keys) > 0 {
		r.logger.Warn("reload: some settings need a restart", "keys", strings.Join(r.result.NeedRestart, ","))
	}
	return r.result
}
