package natslog

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"regexp"
	"strings"
	"sync"
	"time"
)

// serverLog is the embedded server's logger. It forwards the lines to slog, and records those that reveal a wrong
// configuration or a failed write.
type serverLog struct {
	logger *slog.Logger

	mu      sync.Mutex
	muted   bool
	failure error
	// stopCause is the first line that reports a write error after which JetStream accepts no more writes.
	stopCause     string
	duplicate     bool
	refusingPeers map[string]bool // the peers that have rejected this node's route password
	lastLogged    map[string]time.Time
}

const (
	// repeatInterval is how long a logged line demotes similar lines to debug level. Lines are similar if they differ
	// only in their numbers.
	repeatInterval = 30 * time.Second
	maxRemembered  = 256
)

var (
	numbers = regexp.MustCompile(`\d+`)
	// routePeer matches the peer's address, with which every line about a route begins.
	routePeer = regexp.MustCompile(`^"?(\S+?)"? - rid:`)
	// stopsWrites matches the lines that report a fatal write error. The server has no API that returns the cause.
	stopsWrites = regexp.MustCompile(`^(Filestore|RAFT|JetStream) .*([Cc]ritical write error|will be DISABLED)`)
)

func newServerLog(logger *slog.Logger) *serverLog {
	return &serverLog{logger: logger, refusingPeers: map[string]bool{}, lastLogged: map[string]time.Time{}}
}

func (l *serverLog) Tracef(string, ...any)              {}
func (l *serverLog) Debugf(string, ...any)              {}
func (l *serverLog) Noticef(format string, args ...any) { l.write(slog.LevelDebug, format, args) }
func (l *serverLog) Warnf(format string, args ...any)   { l.write(slog.LevelWarn, format, args) }
func (l *serverLog) Errorf(format string, args ...any)  { l.write(slog.LevelWarn, format, args) }

func (l *serverLog) Fatalf(format string, args ...any) {
	l.mu.Lock()
	l.failure = errors.Join(l.failure, fmt.Errorf(format, args...))
	l.mu.Unlock()
	l.write(slog.LevelDebug, format, args)
}

func (l *serverLog) write(level slog.Level, format string, args []any) {
	text := fmt.Sprintf(format, args...)
	message, kind := "NATS", numbers.ReplaceAllString(text, "")
	l.mu.Lock()
	if l.stopCause == "" && stopsWrites.MatchString(text) {
		l.stopCause = text
	}
	if explained := l.explain(text); explained != "" {
		message = explained
	}
	if len(l.lastLogged) >= maxRemembered {
		clear(l.lastLogged)
	}
	if l.muted || time.Since(l.lastLogged[kind]) < repeatInterval {
		level = slog.LevelDebug
	} else if level > slog.LevelDebug {
		l.lastLogged[kind] = time.Now()
	}
	l.mu.Unlock()
	l.logger.Log(context.Background(), level, message, "detail", text)
}

// explain records a line that reveals a wrong configuration, and returns a message that explains it. For other lines
// it returns "".
func (l *serverLog) explain(text string) string {
	var peer string
	if match := routePeer.FindStringSubmatch(text); match != nil && len(l.refusingPeers) < maxRemembered {
		peer = match[1]
	}
	switch {
	case strings.Contains(text, "duplicate name"), strings.Contains(text, "Duplicate Server Name"):
		l.duplicate = true
		return "two nodes have the same name"
	case strings.Contains(text, "Route Error") && strings.Contains(text, "Authorization Violation"):
		l.refusingPeers[peer] = true
		return "another node has refused this node's cluster secret"
	case strings.Contains(text, "authentication error"):
		return "a node with another cluster secret has been refused"
	case strings.Contains(text, "TLS route handshake error"):
		return "TLS with another node has failed"
	}
	return ""
}

func (l *serverLog) fatal() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.failure
}

func (l *serverLog) stoppedBy() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.stopCause
}

func (l *serverLog) refusals() (duplicate bool, refusingPeers int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.duplicate, len(l.refusingPeers)
}

func (l *serverLog) mute() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.muted = true
}
