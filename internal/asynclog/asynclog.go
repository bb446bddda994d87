// Package asynclog writes log lines on a goroutine of its own, so that a log that blocks cannot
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

// Start returns a Log, and starts its goroutine.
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

// Stop ends the goroutine, and waits up to a second for the queued lines to be written.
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

// A Limit allows burst lines at once, and after that one line every interval.
const (
	burst    = 200
	interval = 100 * time.Millisecond
)

// Limit prevents one source of lines from flooding the log. The zero value is ready for use.
type Limit struct {
	mu         sync.Mutex
	spentUntil time.Duration
	suppressed int
}

// Take reports whether a line may be written. Call it before doing the work of building the line.
// uptime is the reading of any monotonic clock that starts at 0.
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

// Write writes a line that Take has allowed. If earlier lines were suppressed, it adds their number
// to the line.
func (r *Limit) Write(l *Log, level slog.Level, message string, attrs ...slog.Attr) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.suppressed > 0 {
		attrs = append(attrs, slog.Int("suppressed", r.suppressed))
	}
	r.suppressed++
	if l.Write(level, message, attrs...) {
		r.suppressed = 0
	}
}

// Cut returns a copy of untrusted text, cut to limit bytes.
func Cut(text string, limit int) string {
	if len(text) > limit {
		return text[:limit] + "…"
	}
	return strings.Clone(text)
}

// Text returns a log attribute for untrusted text, cut to limit bytes.
func Text(key, text string, limit int) slog.Attr { return slog.String(key, Cut(text, limit)) }
