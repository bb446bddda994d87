// Package asynclog writes log lines on a goroutine of its own, so that a log that blocks stops nothing else. It also
// limits the rate of lines.
package asynclog

import (
	"context"
	"log/slog"
	"strings"
	"sync/atomic"
	"time"
)

const (
	// maxLines bounds the lines that wait. A debug line is queued only behind fewer than maxDebugLines, because debug lines
	// have no limit on their rate, and must leave room for the other levels.
	maxLines      = 4096
	maxDebugLines = 1024
	// Stop waits for at most stopTimeout, and for at most stallTimeout from the start of a write that has not ended.
	stopTimeout  = time.Second
	stallTimeout = 500 * time.Millisecond
)

var lostToFullQueue, lostToFailedWrite atomic.Int64

// Lost returns how many lines all logs of this process have lost, because a queue was full or a write failed.
func Lost() (queueFull, writeFailed int64) { return lostToFullQueue.Load(), lostToFailedWrite.Load() }

// Log is a bounded queue in front of a handler.
type Log struct {
	next  slog.Handler
	queue *queue
	now   func() time.Time
	// shared is set if the queue belongs to another Log.
	shared bool
}

// Start returns a Log, and starts its goroutine. If logger is the Logger of another Log, the new Log uses that Log's queue
// and goroutine, so that all lines stay in order.
func Start(logger *slog.Logger, now func() time.Time) *Log {
	if h, ok := logger.Handler().(queuedHandler); ok {
		return &Log{h.next, h.queue, now, true}
	}
	q := &queue{lines: make(chan *line, maxLines), quit: make(chan struct{}), done: make(chan struct{})}
	l := &Log{logger.Handler(), q, now, false}
	go l.run()
	return l
}

// Logger returns a logger that queues its lines, and never waits.
func (l *Log) Logger() *slog.Logger { return slog.New(queuedHandler{l.next, l.queue}) }

// Enabled reports whether lines of a level are wanted.
func (l *Log) Enabled(level slog.Level) bool { return l.next.Enabled(context.Background(), level) }

// Write queues a line, and reports false if the line is lost because the queue is full.
func (l *Log) Write(level slog.Level, message string, attrs ...slog.Attr) bool {
	record := slog.NewRecord(l.now(), level, message, 0)
	record.AddAttrs(attrs...)
	return l.queue.push(&line{l.next, record})
}

func (l *Log) run() {
	q := l.queue
	defer close(q.done)
	var reportedAt time.Time
	for quit := false; !quit || len(q.lines) > 0; {
		select {
		case next := <-q.lines:
			if !q.write(next) {
				q.countLost(&lostToFailedWrite)
			} else if q.unreported.Load() > 0 && (len(q.lines) == 0 || time.Since(reportedAt) >= time.Second) {
				l.reportLost()
				reportedAt = time.Now()
			}
		case <-q.quit:
			quit = true
		}
	}
}

// reportLost writes a line with the number of lines that were lost since the last such line.
func (l *Log) reportLost() {
	n := l.queue.unreported.Load()
	record := slog.NewRecord(l.now(), slog.LevelError, "log lines were lost, because the log was not taking them", 0)
	record.AddAttrs(slog.Int64("lost", n))
	if !l.Enabled(record.Level) || l.queue.write(&line{l.next, record}) {
		l.queue.unreported.Add(-n)
	}
}

// Stop ends the goroutine, and waits up to a second for the queued lines to be written. It does not wait for a log that
// has stalled.
func (l *Log) Stop() {
	if l.shared {
		return
	}
	wait := stopTimeout
	close(l.queue.quit)
	for deadline := time.Now().Add(stopTimeout); wait > 0; {
		wait = min(time.Until(deadline), stallTimeout-l.queue.blockedFor())
		select {
		case <-l.queue.done:
			return
		case <-time.After(wait):
		}
	}
}

// line is a record, and the handler that will write it.
type line struct {
	handler slog.Handler
	record  slog.Record
}

type queue struct {
	lines      chan *line
	quit, done chan struct{}
	// unreported counts the lost lines that the log has not mentioned yet.
	unreported atomic.Int64
	// writingSince is when the present write began, or nil between writes.
	writingSince atomic.Pointer[time.Time]
}

func (q *queue) push(l *line) bool {
	if l.record.Level >= slog.LevelInfo || len(q.lines) < maxDebugLines {
		select {
		case q.lines <- l:
			return true
		default:
		}
	}
	q.countLost(&lostToFullQueue)
	return false
}

func (q *queue) countLost(total *atomic.Int64) {
	q.unreported.Add(1)
	total.Add(1)
}

func (q *queue) write(l *line) (written bool) {
	q.writingSince.Store(new(time.Now()))
	defer q.writingSince.Store(nil)
	return l.handler.Handle(context.Background(), l.record) == nil
}

// blockedFor returns how long the present write has lasted.
func (q *queue) blockedFor() time.Duration {
	if since := q.writingSince.Load(); since != nil {
		return time.Since(*since)
	}
	return 0
}

// queuedHandler is a slog.Handler that passes its records through a queue to the next handler.
type queuedHandler struct {
	next  slog.Handler
	queue *queue
}

func (h queuedHandler) Enabled(ctx context.Context, level slog.Level) bool {
	return h.next.Enabled(ctx, level)
}

func (h queuedHandler) Handle(_ context.Context, record slog.Record) error {
	h.queue.push(&line{h.next, record.Clone()})
	return nil
}

func (h queuedHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return queuedHandler{h.next.WithAttrs(attrs), h.queue}
}

func (h queuedHandler) WithGroup(name string) slog.Handler {
	return queuedHandler{h.next.WithGroup(name), h.queue}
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
