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

// serverLog passes on what the server logs, and notes what says that it is set up wrongly.
type serverLog struct {
	logger *slog.Logger

	mu        sync.Mutex
	muted     bool
	failure   error
	stopped   string // the first line that tells of a write after which JetStream takes no more
	duplicate bool
	refusers  map[string]bool // the peers that have refused the password
	said      map[string]time.Time
}

const (
	// quietTime is the least time between two lines that differ only in their numbers.
	quietTime = 30 * time.Second
	maxSaid   = 256
)

var (
	numbers = regexp.MustCompile(`\d+`)
	// A line about a route begins with the address of its other end.
	routeEnd = regexp.MustCompile(`^"?(\S+?)"? - rid:`)
	// The server has no other way to give the cause.
	stopsWrites = regexp.MustCompile(`^(Filestore|RAFT|JetStream) .*([Cc]ritical write error|will be DISABLED)`)
)

func newServerLog(logger *slog.Logger) *serverLog {
	return &serverLog{logger: logger, refusers: map[string]bool{}, said: map[string]time.Time{}}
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
	if l.stopped == "" && stopsWrites.MatchString(text) {
		l.stopped = text
	}
	if explained := l.note(text); explained != "" {
		message = explained
	}
	if len(l.said) >= maxSaid {
		clear(l.said)
	}
	if l.muted || time.Since(l.said[kind]) < quietTime {
		level = slog.LevelDebug
	} else if level > slog.LevelDebug {
		l.said[kind] = time.Now()
	}
	l.mu.Unlock()
	l.logger.Log(context.Background(), level, message, "detail", text)
}

// note returns what a line means, if it is about the settings.
func (l *serverLog) note(text string) string {
	var peer string
	if match := routeEnd.FindStringSubmatch(text); match != nil && len(l.refusers) < maxSaid {
		peer = match[1]
	}
	switch {
	case strings.Contains(text, "duplicate name"), strings.Contains(text, "Duplicate Server Name"):
		l.duplicate = true
		return "two nodes have the same name"
	case strings.Contains(text, "Route Error") && strings.Contains(text, "Authorization Violation"):
		l.refusers[peer] = true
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
	return l.stopped
}

func (l *serverLog) refusals() (duplicate bool, refusers int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.duplicate, len(l.refusers)
}

func (l *serverLog) mute() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.muted = true
}
