package adminapi

import "time"

// TraceQuery selects decisions: those about a client, those about the topics of a filter, or, with
// both, what becomes of those topics' messages on their way to and from that client.
type TraceQuery struct {
	Client, Filter string
}

// Step is the kind of a TraceEvent.
type Step string

// The steps of a connection.
const (
	StepConnected    Step = "connected"
	StepDisconnected Step = "disconnected"
	StepSubscribed   Step = "subscribed"
	StepUnsubscribed Step = "unsubscribed"
	// StepEnded is the end of a persistent session, or of a clean one for which messages were waiting.
	StepEnded Step = "ended"
	// StepThrottled is a client that is made to wait for its message or byte rate.
	StepThrottled Step = "throttled"
	// StepRefused is a CONNECT, a filter, a publish or a delivery that a rule or a limit has stopped.
	StepRefused Step = "refused"
)

// The steps of a message. Up to StepRouted the client is its publisher, and then a receiver.
const (
	StepReceived    Step = "received"
	StepTransformed Step = "transformed"
	// StepRouted tells how many subscribers the topic has, which may be none.
	StepRouted Step = "routed"
	// StepSkipped is a client that the message is not for: it is not subscribed, or offline at QoS 0.
	StepSkipped Step = "skipped"
	StepQueued  Step = "queued"
	// StepShed is a QoS 0 message for a receiver that is behind; StepDropped is any other loss.
	StepShed    Step = "shed"
	StepDropped Step = "dropped"
	// StepDelivered is a PUBLISH that has been put in the connection's output.
	StepDelivered    Step = "delivered"
	StepAcknowledged Step = "acknowledged"
)

// The steps of the trace itself.
const (
	// StepStarted is the first event; all that happens from then on is seen.
	StepStarted Step = "started"
	// StepLost stands for events that the reader was too slow for.
	StepLost Step = "lost"
)

// TraceEvent is one decision. A trace is a stream of them, one a line.
type TraceEvent struct {
	Time   time.Time `json:"time"`
	Step   Step      `json:"step"`
	Client string    `json:"client,omitempty"`
	// Group is the filter of a shared subscription that stands in place of a client.
	Group string `json:"group,omitempty"`
	// Topic is a message's, or the filter of a subscription.
	Topic    string `json:"topic,omitempty"`
	QoS      *uint8 `json:"qos,omitempty"`
	Retain   bool   `json:"retain,omitempty"`
	PacketID uint16 `json:"packet_id,omitempty"`
	// Message has the first 128 bytes of the payload.
	Message *Payload `json:"message,omitempty"`
	// Incident is the name under which a refusal or a loss is counted.
	Incident string `json:"incident,omitempty"`
	// Plugin is the one that decided.
	Plugin string `json:"plugin,omitempty"`
	// Detail is a sentence for people, such as the rule that refused.
	Detail string `json:"detail,omitempty"`
}
