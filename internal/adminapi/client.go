package adminapi

import "time"

// The states of a client.
const (
	Connected = "connected"
	// Offline is a persistent session without a connection.
	Offline = "offline"
	// Gone is a client without a session, of which the broker still knows how it left or was refused.
	Gone = "gone"
)

// ClientQuery selects sessions, in the byte order of their ids.
type ClientQuery struct {
	// Search is part of the client id or the user name.
	Search string
	// State is Connected, Offline, or empty for both.
	State string
	// After is the Next of the page before.
	After string
	Limit int
}

// ClientPage is one page of a ClientQuery.
type ClientPage struct {
	Clients []Client `json:"clients"`
	// Next is left out of the last page.
	Next string `json:"next,omitempty"`
}

// Client is a session, and its connection if it has one.
type Client struct {
	ID         string `json:"id"`
	Username   string `json:"username"`
	State      string `json:"state"`
	Persistent bool   `json:"persistent"`
	// Node is the node of a cluster that has the session.
	Node string `json:"node,omitempty"`

	// Address, Listener, Protocol ("3.1", "3.1.1" or "5") and ConnectedAt are those of the connection.
	Address     string    `json:"address,omitempty"`
	Listener    string    `json:"listener,omitempty"`
	Protocol    string    `json:"protocol,omitempty"`
	ConnectedAt time.Time `json:"connected_at,omitzero"`
	// OfflineSince is when an offline session's connection ended, if that is known.
	OfflineSince time.Time `json:"offline_since,omitzero"`

	SubscriptionCount int `json:"subscription_count"`
	// Queued is the messages that wait to be sent, on disk or in memory.
	Queued int64 `json:"queued"`
	// Inflight is those that have been sent, and not acknowledged.
	Inflight int64 `json:"inflight"`
	// Dropped is its part of Counts.MessagesDropped.
	Dropped int64 `json:"dropped"`
}

// ClientDetail is all that the broker can tell of one client id.
type ClientDetail struct {
	Client
	// Certificate is the identity in its TLS certificate.
	Certificate string `json:"certificate,omitempty"`
	// KeepAlive and SessionExpiry are in seconds.
	KeepAlive     uint16 `json:"keep_alive"`
	SessionExpiry uint32 `json:"session_expiry"`
	// ExpiresAt is when an offline session ends, unless it never does.
	ExpiresAt time.Time `json:"expires_at,omitzero"`
	// ReceiveMaximum is how many messages may be in flight to it.
	ReceiveMaximum uint16 `json:"receive_maximum"`
	WillTopic      string `json:"will_topic,omitempty"`

	Subscriptions []Subscription `json:"subscriptions"`
	// BacklogBytes is on disk, and OutputBytes in memory on its way to the socket.
	BacklogBytes int64 `json:"backlog_bytes"`
	OutputBytes  int64 `json:"output_bytes"`
	// Drops counts the messages that it was not sent, by incident, since the broker's start. Beyond
	// Dropped, it has those that it was not meant to get: "receive_denied", and "offline" at QoS 0.
	Drops map[string]int64 `json:"drops"`
	// LastDisconnect is how the last connection under this id ended, and LastRefusal why the last
	// CONNECT that was turned away was.
	LastDisconnect *Departure `json:"last_disconnect,omitempty"`
	LastRefusal    *Departure `json:"last_refusal,omitempty"`
	// LastSessionEnd is how the last persistent session under this id ended.
	LastSessionEnd *Departure `json:"last_session_end,omitempty"`
}

// Subscription is one of a session's subscriptions.
type Subscription struct {
	Filter            string `json:"filter"`
	QoS               uint8  `json:"qos"`
	ID                uint32 `json:"id,omitempty"`
	NoLocal           bool   `json:"no_local"`
	RetainAsPublished bool   `json:"retain_as_published"`
	// GroupQueued is the messages that wait in the group of a shared subscription.
	GroupQueued int64 `json:"group_queued,omitempty"`
}

// Departure is the end of a connection or a session.
type Departure struct {
	Time  time.Time `json:"time"`
	Cause string    `json:"cause"`
}
