// Package asynclog writes log lines from a goroutine of its own, since a log that blocks must not
// stop an event loop.
package asynclog

import (
	"context"
	"log/slog"
	"strings"
	"sync"
	"time"
)

// Log is a bounded queue in front of a handler.
type Log struct {
	handler    slog.Handler
	now        func() time.Time
	lines      chan slog.Record
	quit, done chan struct{}
}

// Start starts the goroutine.
func Start(logger *slog.Logger, now func() time.Time) *Log {
	l := &Log{logger.Handler(), now, make(chan slog.Record, 1024), make(chan struct{}), make(chan struct{})}
	go l.run()
	return l
}

func (l *Log) run() {
	defer close(l.done)
	for quit := false; !quit || len(l.lines) > 0; {
		select {
		case line := <-l.lines:
			_ = l.handler.Handle(context.Background(), line) // there is nowhere to report a broken log
		case <-l.quit:
			quit = true
		}
	}
}

// Stop gives the queue a second to drain.
func (l *Log) Stop() {
	close(l.quit)
	select {
	case <-l.done:
	case <-time.After(time.Second):
	}
}

// Enabled reports whether lines of a level are wanted.
func (l *Log) Enabled(level slog.Level) bool { return l.handler.Enabled(context.Background(), level) }

// Write queues a line, and reports false if the queue is full.
func (l *Log) Write(level slog.Level, message string, attrs ...slog.Attr) bool {
	line := slog.NewRecord(l.now(), level, message, 0)
	line.AddAttrs(attrs...)
	select {
	case l.lines <- line:
		return true
	default:
		return false
	}
}

// A Limit lets through burst lines at once, then one every interval.
const (
	burst    = 200
	interval = 100 * time.Millisecond
)

// Limit keeps one source of lines from flooding the log. The zero value is ready.
type Limit struct {
	mu         sync.Mutex
	spentUntil time.Duration
	suppressed int
}

// Take reports whether a line may be written, before the work of making it. uptime is any steady
// clock that starts at 0.
func (r *Limit) Take(uptime time.Duration) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.spentUntil >= uptime+burst*interval {
		r.suppressed++
		return false
	}
	r.spentUntil = max(r.spentUntil, uptime) + interval
	return true
}

// Write writes a line that Take has allowed, and says in it how many were left out before.
func (r *Limit) Write(l *Log, level slog.Level, message string, attrs ...slog.Attr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.suppressed > 0 {
		attrs = append(attrs, slog.Int("suppressed", r.suppressed))
	}
	if r.suppressed++; l.Write(level, message, attrs...) {
		r.suppressed = 0
	}
}

// Cut returns a copy of somebody else's text, cut to limit bytes.
func Cut(text string, limit int) string {
	if len(text) > limit {
		return text[:limit] + "…"
	}
	return strings.Clone(text)
}

// Text is an attribute for such text.
func Text(key, text string, limit int) slog.Attr { return slog.String(key, Cut(text, limit)) }
