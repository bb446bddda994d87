// Package incident counts and logs the events that an operator may need explained, such as a refused connection
// or a dropped message.
package incident

import "log/slog"

// Kind is a kind of incident.
type Kind uint8

// The kinds. The table below gives the name and the log line of each.
const (
	BadPacket Kind = iota
	PacketTooLarge
	ConnectTimeout
	ConnectRefused
	ConnectionLimit
	KeepAliveTimeout
	Takeover
	TopicLevels
	ReservedTopic
	SubscriptionLimit
	ReceiveMaximum
	OutputShed
	OutputOverflow
	BacklogTrimmed
	BacklogFull
	MessageExpired
	MessageTooLarge
	DiskFull
	AuthenticationFailed
	LoginAbandoned
	CredentialsExpired
	ForeignSession
	PublishDenied
	SubscribeDenied
	ReceiveDenied
	GroupUnreadable
	SharedHeld
	TransformDropped
	PluginFailed
	EventLost
	TLSFailed
	WebSocketFailed
	ProxyFailed
	ConnectionRate
	Throttled
	Kicked
	SessionDiscarded
	InputPaused
	InputStalled
	RelayShed
	SessionBudget
	SubscriptionBudget
	RetainedLimit
	ControlCharacter
	kindCount
)

// kinds describes each Kind. The names appear in the log, the admin API and the metrics, so none may change.
var kinds = [kindCount]struct {
	name, summary string
	level         slog.Level
}{
	BadPacket:         {"bad_packet", "connection closed for a bad packet", slog.LevelWarn},
	PacketTooLarge:    {"packet_too_large", "connection closed for an oversized packet", slog.LevelWarn},
	ConnectTimeout:    {"connect_timeout", "connection closed before its CONNECT", slog.LevelInfo},
	ConnectRefused:    {"connect_refused", "connection refused", slog.LevelWarn},
	ConnectionLimit:   {"connection_limit", "connection refused", slog.LevelWarn},
	KeepAliveTimeout:  {"keepalive_timeout", "connection timed out", slog.LevelInfo},
	Takeover:          {"takeover", "connection taken over", slog.LevelInfo},
	TopicLevels:       {"topic_levels", "topic refused", slog.LevelWarn},
	ReservedTopic:     {"reserved_topic", "topic refused", slog.LevelWarn},
	SubscriptionLimit: {"subscription_limit", "subscription refused", slog.LevelWarn},
	ReceiveMaximum:    {"receive_maximum", "connection closed for exceeding Receive Maximum", slog.LevelWarn},
	OutputShed:        {"output_shed", "messages dropped", slog.LevelWarn},
	OutputOverflow:    {"output_overflow", "connection closed for falling behind", slog.LevelWarn},
	BacklogTrimmed:    {"backlog_trimmed", "messages dropped", slog.LevelWarn},
	BacklogFull:       {"backlog_full", "message refused", slog.LevelWarn},
	MessageExpired:    {"message_expired", "messages dropped", slog.LevelInfo},
	MessageTooLarge:   {"message_too_large", "messages dropped", slog.LevelWarn},
	DiskFull:          {"disk_full", "refused for lack of disk space", slog.LevelError},

	AuthenticationFailed: {"authentication_failed", "authentication failed", slog.LevelWarn},
	LoginAbandoned:       {"login_abandoned", "client left before its login was checked", slog.LevelInfo},
	CredentialsExpired:   {"credentials_expired", "connection closed at the expiry of its credentials", slog.LevelInfo},
	ForeignSession:       {"foreign_session", "connection refused", slog.LevelWarn},
	PublishDenied:        {"publish_denied", "message denied", slog.LevelWarn},
	SubscribeDenied:      {"subscribe_denied", "subscription denied", slog.LevelWarn},
	ReceiveDenied:        {"receive_denied", "delivery denied", slog.LevelDebug},
	GroupUnreadable:      {"group_unreadable", "messages dropped", slog.LevelWarn},
	SharedHeld:           {"shared_held", "message kept for an offline member", slog.LevelWarn},
	TransformDropped:     {"transform_dropped", "message dropped by a transform", slog.LevelDebug},
	PluginFailed:         {"plugin_failed", "plugin failed", slog.LevelError},
	EventLost:            {"event_lost", "event not delivered", slog.LevelWarn},

	TLSFailed:        {"tls_failed", "TLS connection failed", slog.LevelWarn},
	WebSocketFailed:  {"websocket_failed", "WebSocket connection failed", slog.LevelWarn},
	ProxyFailed:      {"proxy_failed", "connection closed for its PROXY header", slog.LevelWarn},
	ConnectionRate:   {"connection_rate", "connection refused", slog.LevelWarn},
	Throttled:        {"throttled", "client slowed down", slog.LevelInfo},
	Kicked:           {"kicked", "connection closed by an operator", slog.LevelInfo},
	SessionDiscarded: {"session_discarded", "messages dropped", slog.LevelInfo},
	InputPaused:      {"input_paused", "client slowed down", slog.LevelInfo},
	InputStalled:     {"input_stalled", "connection closed for holding memory", slog.LevelWarn},
	RelayShed:        {"relay_shed", "messages dropped", slog.LevelWarn},

	SessionBudget:      {"session_budget", "refused for lack of memory for sessions", slog.LevelWarn},
	SubscriptionBudget: {"subscription_budget", "subscription refused", slog.LevelWarn},
	RetainedLimit:      {"retained_limit", "message not retained", slog.LevelWarn},
	ControlCharacter:   {"control_character", "control character in a topic or name", slog.LevelWarn},
}

// Name returns the name under which users know the kind.
func (k Kind) Name() string { return kinds[k].name }
