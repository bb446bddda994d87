package hook

import "time"

// Client is the client that a hook is called for. Only Authenticate may change it. It is stored
// with a persistent session and with a will, so hooks also get it for clients that are offline.
type Client struct {
	ID string
	// Username is empty for an anonymous client. A persistent session belongs to one user name.
	Username string
	// Address is the client's HOST:PORT. Listener is the address that the client connected to, as configured.
	Address, Listener string
	// Certificate is the identity in the client's TLS certificate, or empty.
	Certificate string
	// Version is the MQTT protocol level: 3 (3.1), 4 (3.1.1) or 5.
	Version uint8
	// Attributes are the pairs that authenticators have attached to the client. They must be UTF-8,
	// and at most 64 KiB in total.
	Attributes Pairs
}

// Login is a client's attempt to authenticate.
type Login struct {
	// Password is nil if the CONNECT has none, and in a re-authentication.
	Password []byte
	// CleanStart, KeepAlive and SessionExpiry come from the CONNECT. The two times are in seconds.
	CleanStart    bool
	KeepAlive     uint16
	SessionExpiry uint32
	// UserProperties come from the CONNECT or the AUTH.
	UserProperties Pairs

	// Method and Data are the Authentication Method and Data of the CONNECT or the AUTH.
	Method string
	Data   []byte
	// Reauthentication is set when a connected client authenticates again. The client's Attributes
	// then start empty, and its Username must end up the same as before.
	Reauthentication bool

	// The hook sets the fields below.

	// State is empty in the first round. What the hook stores in it with a challenge is passed back
	// with the client's answer.
	State []byte
	// Reply is the Authentication Data of a challenge, or of the final success.
	Reply []byte
	// Expires is when the broker disconnects the client. The zero time means never.
	Expires time.Time
}

// Access describes a publish, a subscription or a delivery that is to be authorized.
type Access struct {
	// Topic is the message's topic. For AuthorizeSubscribe it is the topic filter, without any
	// "$share/GROUP/".
	Topic string
	// Group is the GROUP of a shared subscription, for AuthorizeSubscribe.
	Group string
	// QoS is not set for AuthorizeReceive. AuthorizeSubscribe may lower it.
	QoS uint8
	// Retain, Will and Size, the payload's length, are set for AuthorizePublish. A will is
	// authorized at the CONNECT, and again when it is due to be published.
	Retain, Will bool
	Size         int
	// Granted reports that an earlier plugin has allowed this access. The ACL plugin then applies
	// only its deny lines.
	Granted bool
}

// Event is something that has happened to a client.
type Event struct {
	Time time.Time
	// Resumed is set for Connected if the client's session was present.
	Resumed bool
	// Topic is the filter for Subscribed and Unsubscribed, and the message's topic for Dropped.
	Topic string
	// QoS is the granted QoS for Subscribed, and the message's QoS for Dropped.
	QoS uint8
	// Cause is an explanatory sentence for Disconnected, and the name of an incident for Dropped.
	Cause string
	// Group is set if a shared subscription dropped the message, and is that subscription's filter.
	// The Client is then empty.
	Group string
}
