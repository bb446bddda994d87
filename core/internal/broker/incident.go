package broker

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"
)

// incident is something that a client's owner may need explained. Each is counted and logged.
type incident uint8

const (
	badPacket incident = iota
	packetTooLarge
	connectTimeout
	connectRefused
	connectionLimit
	keepAliveTimeout
	takeover
	topicLevels
	reservedTopic
	subscriptionLimit
	receiveMaximum
	outputShed
	outputOverflow
	backlogTrimmed
	backlogFull
	messageExpired
	messageTooLarge
	diskFull
	incidentCount
)

// incidents gives each its name in Stats and the log. The names are a promise to users.
var incidents = [incidentCount]struct {
	name, summary string
	level         slog.Level
}{
	badPacket:         {"bad_packet", "connection closed for a bad packet", slog.LevelWarn},
	packetTooLarge:    {"packet_too_large", "connection closed for an oversized packet", slog.LevelWarn},
	connectTimeout:    {"connect_timeout", "connection closed before its CONNECT", slog.LevelInfo},
	connectRefused:    {"connect_refused", "connection refused", slog.LevelWarn},
	connectionLimit:   {"connection_limit", "connection refused", slog.LevelWarn},
	keepAliveTimeout:  {"keepalive_timeout", "connection timed out", slog.LevelInfo},
	takeover:          {"takeover", "connection taken over", slog.LevelInfo},
	topicLevels:       {"topic_levels", "topic refused", slog.LevelWarn},
	reservedTopic:     {"reserved_topic", "topic refused", slog.LevelWarn},
	subscriptionLimit: {"subscription_limit", "subscription refused", slog.LevelWarn},
	receiveMaximum:    {"receive_maximum", "connection closed for exceeding Receive Maximum", slog.LevelWarn},
	outputShed:        {"output_shed", "messages dropped", slog.LevelWarn},
	outputOverflow:    {"output_overflow", "connection closed for falling behind", slog.LevelWarn},
	backlogTrimmed:    {"backlog_trimmed", "messages dropped", slog.LevelWarn},
	backlogFull:       {"backlog_full", "message refused", slog.LevelWarn},
	messageExpired:    {"message_expired", "messages dropped", slog.LevelInfo},
	messageTooLarge:   {"message_too_large", "messages dropped", slog.LevelWarn},
	diskFull:          {"disk_full", "refused for lack of disk space", slog.LevelError},
}

const (
	// Each kind of incident may log logBurst lines at once, then one every logInterval.
	logBurst    = 200
	logInterval = 100 * time.Millisecond
	// quietTime is the least time between two lines about one receiver's dropped messages.
	quietTime = 10 * time.Second
	logQueue  = 1024
)

// reporter counts incidents and logs them from a goroutine of its own, since a log that
// blocks must not stop an event loop.
type reporter struct {
	handler slog.Handler
	clock   Clock
	lines   chan slog.Record
	quit    chan struct{}
	done    chan struct{}
	uptime  atomic.Int64 // as of the last tick

	kinds [incidentCount]struct {
		count      atomic.Int64
		mu         sync.Mutex
		spentUntil time.Duration
		suppressed int
	}
}

func startReporter(logger *slog.Logger, clock Clock) *reporter {
	r := &reporter{
		handler: logger.Handler(), clock: clock,
		lines: make(chan slog.Record, logQueue), quit: make(chan struct{}), done: make(chan struct{}),
	}
	go r.run()
	return r
}

func (r *reporter) run() {
	defer close(r.done)
	for quit := false; !quit || len(r.lines) > 0; {
		select {
		case line := <-r.lines:
			_ = r.handler.Handle(context.Background(), line) // there is nowhere to report a broken log
		case <-r.quit:
			quit = true
		}
	}
}

func (r *reporter) stop() {
	close(r.quit)
	select {
	case <-r.done:
	case <-time.After(time.Second):
	}
}

func (r *reporter) enabled(level slog.Level) bool {
	return r.handler.Enabled(context.Background(), level)
}

// log queues a line, and reports false if the queue is full.
func (r *reporter) log(level slog.Level, message string, attrs ...slog.Attr) bool {
	line := slog.NewRecord(r.clock.Now(), level, message, 0)
	line.AddAttrs(attrs...)
	select {
	case r.lines <- line:
		return true
	default:
		return false
	}
}

func (r *reporter) report(what incident, cause string, who ...slog.Attr) {
	kind, about := &r.kinds[what], &incidents[what]
	kind.count.Add(1)
	if !r.enabled(about.level) {
		return
	}
	kind.mu.Lock()
	defer kind.mu.Unlock()
	now := time.Duration(r.uptime.Load())
	if kind.spentUntil < now+logBurst*logInterval {
		attrs := append(who, slog.String("incident", about.name), slog.String("cause", cause)) //nolint:gocritic // who is not used again
		if kind.suppressed > 0 {
			attrs = append(attrs, slog.Int("suppressed", kind.suppressed))
		}
		if r.log(about.level, about.summary, attrs...) {
			kind.spentUntil, kind.suppressed = max(kind.spentUntil, now)+logInterval, 0
			return
		}
	}
	kind.suppressed++
}

// quiet keeps one receiver from using up the log with a line for each message it loses.
type quiet struct {
	until time.Duration
	kinds uint32
}

func (r *reporter) reportDrop(q *quiet, what incident, cause, key, name string) {
	if now := time.Duration(r.uptime.Load()); now >= q.until {
		*q = quiet{until: now + quietTime}
	}
	if q.kinds&(1<<what) != 0 {
		r.kinds[what].count.Add(1)
		return
	}
	q.kinds |= 1 << what
	r.report(what, cause, text(key, name))
}

func (r *reporter) counts() map[string]int64 {
	counts := make(map[string]int64, incidentCount)
	for i := range r.kinds {
		counts[incidents[i].name] = r.kinds[i].count.Load()
	}
	return counts
}

// text is an attribute for a client's own text, cut to a length fit for a log.
func text(key, value string) slog.Attr {
	const limit = 200
	if len(value) > limit {
		value = value[:limit] + "…"
	}
	return slog.String(key, value)
}
