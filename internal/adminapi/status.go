// Package adminapi has the bodies of the admin API, which the broker fills and the command line
// reads. Their JSON names are a promise to users; core/internal/admin/openapi.json describes them.
package adminapi

import "time"

// TokenFile is the name of the admin token in the data folder.
const TokenFile = "admin-token"

// Error is the body of every failed request.
type Error struct {
	Error string `json:"error"`
}

// Status is the broker at one moment.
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
	// Cluster is left out for a single broker.
	Cluster *Cluster `json:"cluster,omitempty"`
}

// Counts are the broker's gauges and counters.
type Counts struct {
	Connections int64 `json:"connections"`
	// Sessions includes those that are offline.
	Sessions      int64 `json:"sessions"`
	Subscriptions int64 `json:"subscriptions"`
	Retained      int64 `json:"retained"`
	// Queued is the messages on disk for sessions and shared groups, one for each that has it.
	Queued        int64 `json:"queued"`
	BufferedBytes int64 `json:"buffered_bytes"`
	InputBytes    int64 `json:"input_bytes"`
	DiskBytes     int64 `json:"disk_bytes"`

	// The rest count from the start.

	PeakConnections int64 `json:"peak_connections"`
	Connects        int64 `json:"connects"`
	SessionsExpired int64 `json:"sessions_expired"`
	// Messages are PUBLISH packets. Bytes are MQTT's, without TLS or WebSocket.
	MessagesReceived int64 `json:"messages_received"`
	MessagesSent     int64 `json:"messages_sent"`
	// MessagesDropped is the deliveries that were given up: shed, trimmed, expired, too large, or discarded with their session.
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
	// Connections includes those that are still in their handshake.
	Connections int64 `json:"connections"`
}

// Sample is one second of the broker's life. The rates are for a second.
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
	// Delivery is from reading a PUBLISH to writing it to a subscriber, and Commit is one batch of
	// the journal with its fsync. Each is left out if there was none.
	Delivery *Latency `json:"delivery,omitempty"`
	Commit   *Latency `json:"commit,omitempty"`
}

// History is the last ten minutes, oldest first.
type History struct {
	Samples []Sample `json:"samples"`
}

// Latency is in seconds.
type Latency struct {
	P50 float64 `json:"p50"`
	P99 float64 `json:"p99"`
}

// PluginList is the chain, in the order in which it is asked.
type PluginList struct {
	Plugins []Plugin `json:"plugins"`
}

// Plugin is one link of the chain. Its settings may be secret, and are left out.
type Plugin struct {
	Name  string `json:"name"`
	Hooks []Hook `json:"hooks"`
	// Counters are the plugin's own.
	Counters map[string]uint64 `json:"counters"`
}

// Hook is the use of one of a plugin's hooks, for as long as the plugin's name has been in the chain.
type Hook struct {
	Name    string   `json:"name"`
	Calls   uint64   `json:"calls"`
	Denials uint64   `json:"denials"`
	Errors  uint64   `json:"errors"`
	Latency *Latency `json:"latency,omitempty"`
}

// Reload is the result of reading the settings and their files again.
type Reload struct {
	// Problems are what could not be loaded, and so stays as it was.
	Problems []string `json:"problems"`
	// NeedRestart are the keys that have changed, and take effect only at the next start.
	NeedRestart []string `json:"need_restart"`
}
