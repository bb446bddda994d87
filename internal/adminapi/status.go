// Package adminapi defines the request and reply bodies of the admin API, which the broker and the
// command line share. Users rely on the JSON names, so the names must not change.
// core/internal/admin/openapi.json describes them.
package adminapi

import "time"

// TokenFile is the name of the file in the data folder that holds the admin token.
const TokenFile = "admin-token"

// Error is the body of the reply to every failed request.
type Error struct {
	Error string `json:"error"`
}

// Status is the broker's state at one moment.
type Status struct {
	Version string    `json:"version"`
	Started time.Time `json:"started"`
	Ready   bool      `json:"ready"`
	// Problem is why the broker is not ready.
	Problem   string     `json:"problem,omitempty"`
	Counts    Counts     `json:"counts"`
	Now       Sample     `json:"now"`
	Listeners []Listener `json:"listeners"`
	HeapBytes int64      `json:"heap_bytes"`
	// Cluster is omitted for a single broker.
	Cluster *Cluster `json:"cluster,omitempty"`
}

// Counts are the broker's gauges and counters.
type Counts struct {
	Connections int64 `json:"connections"`
	// Sessions includes offline sessions.
	Sessions      int64 `json:"sessions"`
	Subscriptions int64 `json:"subscriptions"`
	Retained      int64 `json:"retained"`
	// Queued is the number of messages on disk for sessions and shared groups. A message counts
	// once for each session or group that has it.
	Queued        int64 `json:"queued"`
	BufferedBytes int64 `json:"buffered_bytes"`
	InputBytes    int64 `json:"input_bytes"`
	DiskBytes     int64 `json:"disk_bytes"`

	// The fields below count from the broker's start.

	PeakConnections int64 `json:"peak_connections"`
	Connects        int64 `json:"connects"`
	SessionsExpired int64 `json:"sessions_expired"`
	// The message counters count PUBLISH packets. The byte counters count MQTT bytes, without TLS or WebSocket.
	MessagesReceived int64 `json:"messages_received"`
	MessagesSent     int64 `json:"messages_sent"`
	// MessagesDropped counts the deliveries that were abandoned because the message was shed,
	// trimmed, expired, too large, or discarded with its session.
	MessagesDropped int64            `json:"messages_dropped"`
	PacketsReceived int64            `json:"packets_received"`
	PacketsSent     int64            `json:"packets_sent"`
	BytesReceived   int64            `json:"bytes_received"`
	BytesSent       int64            `json:"bytes_sent"`
	Incidents       map[string]int64 `json:"incidents"`
}

// Listener is one address at which clients are accepted.
type Listener struct {
	// Address is a URL with the port that was bound.
	Address string `json:"address"`
	// Connections includes connections that are still in their handshake.
	Connections int64 `json:"connections"`
}

// Sample describes one second of the broker's activity. The rates are per second.
type Sample struct {
	Time             time.Time `json:"time"`
	Connections      int64     `json:"connections"`
	Queued           int64     `json:"queued"`
	Connects         float64   `json:"connects"`
	MessagesReceived float64   `json:"messages_received"`
	MessagesSent     float64   `json:"messages_sent"`
	MessagesDropped  float64   `json:"messages_dropped"`
	BytesReceived    float64   `json:"bytes_received"`
	BytesSent        float64   `json:"bytes_sent"`
	// Delivery is the time from reading a PUBLISH to writing it to a subscriber. Commit is the time
	// to write one batch of the journal, including its fsync. Each is omitted if there was nothing to measure.
	Delivery *Latency `json:"delivery,omitempty"`
	Commit   *Latency `json:"commit,omitempty"`
}

// History holds the samples of the last ten minutes, oldest first.
type History struct {
	Samples []Sample `json:"samples"`
}

// Latency is in seconds.
type Latency struct {
	P50 float64 `json:"p50"`
	P99 float64 `json:"p99"`
}

// PluginList lists the plugins in the order in which they are called.
type PluginList struct {
	Plugins []Plugin `json:"plugins"`
}

// Plugin describes one plugin of the chain. Its settings are omitted, because they may be secret.
type Plugin struct {
	Name  string `json:"name"`
	Hooks []Hook `json:"hooks"`
	// Counters are the counters that the plugin itself keeps.
	Counters map[string]uint64 `json:"counters"`
}

// Hook holds the statistics of one hook of a plugin, counted since the plugin's name first appeared
// in the chain.
type Hook struct {
	Name    string   `json:"name"`
	Calls   uint64   `json:"calls"`
	Denials uint64   `json:"denials"`
	Errors  uint64   `json:"errors"`
	Latency *Latency `json:"latency,omitempty"`
}

// Reload is the result of reading the settings and their files again.
type Reload struct {
	// Problems lists what could not be loaded, and therefore stays as it was.
	Problems []string `json:"problems"`
	// NeedRestart lists the keys that have changed, but take effect only at the next start.
	NeedRestart []string `json:"need_restart"`
}
