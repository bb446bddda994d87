package adminapi

import "time"

// ConnectorPrefix and a connector's name make the client id of its session. No client can have such an id.
const ConnectorPrefix = "$connector/"

// ConnectorState says what a connector is doing.
type ConnectorState string

// The states of a connector.
const (
	// ConnectorStarting means that it has yet to reach the other side, or to fail.
	ConnectorStarting ConnectorState = "starting"
	ConnectorUp       ConnectorState = "up"
	// ConnectorDown means that it cannot deliver, and tries again.
	ConnectorDown ConnectorState = "down"
	// ConnectorStopped means that no node has it in its configuration. Its backlog stays until it is deleted.
	ConnectorStopped ConnectorState = "stopped"
)

// Connector is a bridge, a sink, or a durable consumer of a program that embeds the broker.
type Connector struct {
	Name string `json:"name"`
	// Kind is "bridge", "postgres", "kafka" or "http", or whatever an embedding program has chosen.
	Kind string `json:"kind"`
	// Target is the address of the other side, without any secret.
	Target string `json:"target"`
	// Node is the node of a cluster at which it runs.
	Node  string         `json:"node,omitempty"`
	State ConnectorState `json:"state"`
	// Since is when it entered its state. A stopped connector has none.
	Since time.Time `json:"since,omitzero"`
	// Filters are those of the messages that it collects.
	Filters []string `json:"filters"`

	// Backlog counts the stored messages that the other side has not acknowledged, and BacklogBytes is their size.
	Backlog      int64 `json:"backlog"`
	BacklogBytes int64 `json:"backlog_bytes"`
	MaxBacklog   int64 `json:"max_backlog"`
	// BacklogFull is "drop-oldest" or "refuse".
	BacklogFull string `json:"backlog_full"`
	// OldestSeconds is the age of the first message in the backlog, or 0 if the backlog is empty.
	OldestSeconds float64 `json:"oldest_seconds"`
	Parked        int64   `json:"parked"`
	ParkedBytes   int64   `json:"parked_bytes"`

	// Delivered counts the messages that the other side has taken, Received those that have come from it, and Dropped those
	// that were given up, as by a full backlog. They count from when the node took the connector.
	Delivered int64 `json:"delivered"`
	Received  int64 `json:"received"`
	Dropped   int64 `json:"dropped"`
	// Rate is the messages delivered a second, over the last few seconds.
	Rate      float64    `json:"rate"`
	LastError *Departure `json:"last_error,omitempty"`
}

// ConnectorList has all connectors, in the order of their names.
type ConnectorList struct {
	Connectors []Connector `json:"connectors"`
}

// Parked is a message that a connector has set aside, because the other side has refused it for good.
type Parked struct {
	// Number identifies it among the connector's parked messages, and rises with each.
	Number   uint64    `json:"number"`
	ParkedAt time.Time `json:"parked_at"`
	Cause    string    `json:"cause"`

	Topic  string `json:"topic"`
	QoS    uint8  `json:"qos"`
	Retain bool   `json:"retain,omitempty"`
	Payload
	// ID, ReceivedAt and Publisher are as in Retained.
	ID         string    `json:"id,omitempty"`
	ReceivedAt time.Time `json:"received_at,omitzero"`
	Publisher  string    `json:"publisher,omitempty"`
}

// ParkedQuery selects a connector's parked messages, in the order of their numbers.
type ParkedQuery struct {
	// From is the lowest number, or the Next of the previous page.
	From  uint64
	Limit int
	// MaxPayload is how many bytes of each payload are wanted.
	MaxPayload int
}

// ParkedPage is one page of a ParkedQuery. Next is 0 on the last page.
type ParkedPage struct {
	Messages []Parked `json:"messages"`
	Next     uint64   `json:"next,omitempty"`
}

// ParkedCount says how many parked messages were retried or dropped.
type ParkedCount struct {
	Count int64 `json:"count"`
}
