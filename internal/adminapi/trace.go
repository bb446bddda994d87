package adminapi

import "time"

// TraceQuery selects the decisions to trace. Client alone selects the decisions about that client.
// Filter alone selects the decisions about the matching topics. Both together select the decisions
// about matching messages to and from that client.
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
	// StepEnded is the end of a persistent session, or of a clean session that had messages waiting.
	StepEnded Step = "ended"
	// StepThrottled means that a client is paused because it has exceeded its message or byte rate.
	StepThrottled Step = "throttled"
	// StepRefused means that a rule or a limit has refused a CONNECT, a filter, a publish or a delivery.
	StepRefused Step = "refused"
)

// The steps of a message. Up to and including StepRouted, the event's client is the publisher. In
// the later steps it is a receiver.
const (
	StepReceived    Step = "received"
	StepTransformed Step = "transformed"
	// StepRouted says how many subscribers the topic has, which may be none.
	StepRouted Step = "routed"
	// StepSkipped means that a client does not get the message, because it is not subscribed, or is
	// offline and the QoS is 0.
	StepSkipped Step = "skipped"
	StepQueued  Step = "queued"
	// StepShed means that a QoS 0 message was dropped because the receiver is too slow. StepDropped
	// is any other loss.
	StepShed    Step = "shed"
	StepDropped Step = "dropped"
	// StepDelivered means that a PUBLISH has been added to the connection's output.
	StepDelivered    Step = "delivered"
	StepAcknowledged Step = "acknowledged"
	// StepParked means that a connector has set the message aside, because the other side has refused it for good.
	StepParked Step = "parked"
)

// The steps of the trace itself.
const (
	// StepStarted is the first event. The trace includes everything that happens after it.
	StepStarted Step = "started"
	// StepLost replaces events that were lost because the trace's reader was too slow.
	StepLost Step = "lost"
)

// TraceEvent is one decision. A trace is a stream of events, one on each line.
type TraceEvent struct {
	Time   time.Time `json:"time"`
	Step   Step      `json:"step"`
	Client string    `json:"client,omitempty"`
	// Group is the filter of a shared subscription, if the event concerns a group instead of a client.
	Group string `json:"group,omitempty"`
	// Topic is the topic of a message, or the filter of a subscription.
	Topic    string `json:"topic,omitempty"`
	QoS      *uint8 `json:"qos,omitempty"`
	Retain   bool   `json:"retain,omitempty"`
	PacketID uint16 `json:"packet_id,omitempty"`
	// Message has the first 128 bytes of the payload.
	Message *Payload `json:"message,omitempty"`
	// Incident is the name under which a refusal or a loss is counted.
	Incident string `json:"incident,omitempty"`
	// Plugin names the plugin that made the decision.
	Plugin string `json:"plugin,omitempty"`
	// Detail explains the event in a sentence, for example by naming the rule that refused.
	Detail string `json:"detail,omitempty"`
}
