package adminapi

import "time"

// The states of a client.
const (
	Connected = "connected"
	// Offline is a persistent session without a connection.
	Offline = "offline"
	// Gone is a client that has no session, but whose last disconnect or refusal the broker still remembers.
	Gone = "gone"
)

// ClientQuery selects sessions, in the byte order of their ids.
type ClientQuery struct {
	// Search is part of the client id or the user name.
	Search string
	// State is Connected, Offline, or empty for both.
	State string
	// After is the Next of the previous page.
	After string
	Limit int
}

// ClientPage is one page of a ClientQuery.
type ClientPage struct {
	Clients []Client `json:"clients"`
	// Next is omitted on the last page.
	Next string `json:"next,omitempty"`
}

// Client is a session, and its connection if it has one.
type Client struct {
	ID         string `json:"id"`
	Username   string `json:"username"`
	State      string `json:"state"`
	Persistent bool   `json:"persistent"`
	// In a cluster, Node names the node that has the session.
	Node string `json:"node,omitempty"`

	// Address, Listener, Protocol ("3.1", "3.1.1" or "5") and ConnectedAt describe the connection.
	Address     string    `json:"address,omitempty"`
	Listener    string    `json:"listener,omitempty"`
	Protocol    string    `json:"protocol,omitempty"`
	ConnectedAt time.Time `json:"connected_at,omitzero"`
	// OfflineSince is when an offline session's connection ended, if that is known.
	OfflineSince time.Time `json:"offline_since,omitzero"`

	SubscriptionCount int `json:"subscription_count"`
	// Queued is the number of messages that wait to be sent, on disk or in memory.
	Queued int64 `json:"queued"`
	// Inflight is the number of messages that have been sent and not yet acknowledged.
	Inflight int64 `json:"inflight"`
	// Dropped is this client's share of Counts.MessagesDropped.
	Dropped int64 `json:"dropped"`
}

// ClientDetail is everything that the broker knows about one client id.
type ClientDetail struct {
	Client
	// Certificate is the identity in the client's TLS certificate.
	Certificate string `json:"certificate,omitempty"`
	// KeepAlive and SessionExpiry are in seconds.
	KeepAlive     uint16 `json:"keep_alive"`
	SessionExpiry uint32 `json:"session_expiry"`
	// ExpiresAt is when an offline session expires. It is omitted if the session never expires.
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	// ReceiveMaximum is how many messages may be in flight to the client.
	ReceiveMaximum uint16 `json:"receive_maximum"`
	WillTopic      string `json:"will_topic,omitempty"`

	Subscriptions []Subscription `json:"subscriptions"`
	// BacklogBytes is the size of the backlog on disk. OutputBytes is the output in memory that
	// waits to be written to the socket.
	BacklogBytes int64 `json:"backlog_bytes"`
	OutputBytes  int64 `json:"output_bytes"`
	// Drops counts the messages that were not sent to the client since the broker started, by
	// incident. Besides the messages in Dropped, it counts messages that the client was not meant
	// to get: "receive_denied", and "offline" at QoS 0.
	Drops map[string]int64 `json:"drops"`
	// LastDisconnect says how the last connection with this id ended. LastRefusal says why the last
	// refused CONNECT with this id was refused.
	LastDisconnect *Departure `json:"last_disconnect,omitempty"`
	LastRefusal    *Departure `json:"last_refusal,omitempty"`
	// LastSessionEnd says how the last persistent session with this id ended.
	LastSessionEnd *Departure `json:"last_session_end,omitempty"`
}

// Subscription is one of a session's subscriptions.
type Subscription struct {
	Filter            string `json:"filter"`
	QoS               uint8  `json:"qos"`
	ID                uint32 `json:"id,omitempty"`
	NoLocal           bool   `json:"no_local"`
	RetainAsPublished bool   `json:"retain_as_published"`
	// For a shared subscription, GroupQueued is the number of messages that wait in its group.
	GroupQueued int64 `json:"group_queued,omitempty"`
}

// Departure says when and why a connection or a session ended, or a CONNECT was refused.
type Departure struct {
	Time  time.Time `json:"time"`
	Cause string    `json:"cause"`
}
