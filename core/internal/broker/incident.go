package broker

import (
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/internal/asynclog"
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
	authenticationFailed
	credentialsExpired
	foreignSession
	publishDenied
	subscribeDenied
	receiveDenied
	groupUnreadable
	transformDropped
	pluginFailed
	eventLost
	tlsFailed
	websocketFailed
	proxyFailed
	connectionRate
	throttled
	kicked
	sessionDiscarded
	inputPaused
	inputStalled
	relayShed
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

	authenticationFailed: {"authentication_failed", "authentication failed", slog.LevelWarn},
	credentialsExpired:   {"credentials_expired", "connection closed at the expiry of its credentials", slog.LevelInfo},
	foreignSession:       {"foreign_session", "connection refused", slog.LevelWarn},
	publishDenied:        {"publish_denied", "message denied", slog.LevelWarn},
	subscribeDenied:      {"subscribe_denied", "subscription denied", slog.LevelWarn},
	receiveDenied:        {"receive_denied", "delivery denied", slog.LevelDebug},
	groupUnreadable:      {"group_unreadable", "messages dropped", slog.LevelWarn},
	transformDropped:     {"transform_dropped", "message dropped by a transform", slog.LevelDebug},
	pluginFailed:         {"plugin_failed", "plugin failed", slog.LevelError},
	eventLost:            {"event_lost", "event not delivered", slog.LevelWarn},

	tlsFailed:        {"tls_failed", "TLS connection failed", slog.LevelWarn},
	websocketFailed:  {"websocket_failed", "WebSocket connection failed", slog.LevelWarn},
	proxyFailed:      {"proxy_failed", "connection closed for its PROXY header", slog.LevelWarn},
	connectionRate:   {"connection_rate", "connection refused", slog.LevelWarn},
	throttled:        {"throttled", "client slowed down", slog.LevelInfo},
	kicked:           {"kicked", "connection closed by an operator", slog.LevelInfo},
	sessionDiscarded: {"session_discarded", "messages dropped", slog.LevelInfo},
	inputPaused:      {"input_paused", "client slowed down", slog.LevelInfo},
	inputStalled:     {"input_stalled", "connection closed for holding memory", slog.LevelWarn},
	relayShed:        {"relay_shed", "messages dropped", slog.LevelWarn},
}

// quietTime is the least time between two lines about one receiver's dropped messages.
const quietTime = 10 * time.Second

// reporter counts incidents and logs them, each kind within a limit of its own.
type reporter struct {
	*asynclog.Log
	uptime atomic.Int64 // as of the last tick
	kinds  [incidentCount]struct {
		count atomic.Int64
		limit asynclog.Limit
	}
}

func startReporter(logger *slog.Logger, clock Clock) *reporter {
	return &reporter{Log: asynclog.Start(logger, clock.Now)}
}

func (r *reporter) report(what incident, cause string, who ...slog.Attr) {
	if r.count(what) {
		r.write(what, cause, who...)
	}
}

// count counts an incident, and reports whether to write about it.
func (r *reporter) count(what incident) bool {
	r.kinds[what].count.Add(1)
	return r.Enabled(incidents[what].level) && r.kinds[what].limit.Take(time.Duration(r.uptime.Load()))
}

func (r *reporter) write(what incident, cause string, who ...slog.Attr) {
	about := &incidents[what]
	who = append(who, slog.String("incident", about.name), slog.String("cause", cause))
	r.kinds[what].limit.Write(r.Log, about.level, about.summary, who...)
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
func text(key, value string) slog.Attr { return asynclog.Text(key, value, 200) }
