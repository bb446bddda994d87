package weirtest

import (
	"slices"
	"strings"
	"syscall"

	"github.com/weirmq/weir/internal/mqtttest"
)

// CountLog counts the lines of Log that have all the parts.
func (s *Server) CountLog(parts ...string) (n int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for line := range strings.Lines(s.log.String()) {
		if !slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(line, part) }) {
			n++
		}
	}
	return n
}

// AwaitLog waits until the log has a line with all the parts.
func (s *Server) AwaitLog(parts ...string) {
	s.T.Helper()
	mqtttest.Eventually(s.T, "the log has "+strings.Join(parts, " and "), func() bool { return s.CountLog(parts...) > 0 })
}

// Reload sends SIGHUP, and waits until the broker has acted on it.
func (s *Server) Reload() {
	s.T.Helper()
	before := s.BeginReload()
	mqtttest.Eventually(s.T, "the reload has ended", func() bool { return s.Reloads() > before })
}

// BeginReload sends SIGHUP, and returns the number of reloads that had ended before.
func (s *Server) BeginReload() int {
	s.T.Helper()
	before := s.Reloads()
	Must(s.T, s.Cmd.Process.Signal(syscall.SIGHUP))
	return before
}

// Reloads returns the number of reloads that have ended, including those that failed.
func (s *Server) Reloads() int {
	return s.CountLog(`"msg":"reloaded"`) + s.CountLog(`"msg":"reload failed`)
}

// AwaitIncident waits until the log has the incident.
func (s *Server) AwaitIncident(incident string) {
	s.T.Helper()
	s.AwaitLog(`"incident":"` + incident + `"`)
}

// Log returns the lines that the broker has logged after "ready", in all its runs.
func (s *Server) Log() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.log.String()
}

// TakeLog returns the log and empties it, which keeps a long test's memory bounded.
func (s *Server) TakeLog() string {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer s.log.Reset()
	return s.log.String()
}
