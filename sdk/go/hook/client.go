package hook

import "time"

// Client is whom a hook is asked about. Only Authenticate may change it. It is stored with a
// persistent session and with a will, so hooks see it for clients that are offline too.
type Client struct {
	ID string
	// Username is empty for an anonymous client. A persistent session belongs to it.
	Username string
	// Address is the client's HOST:PORT, and Listener the address that it connected to, as configured.
	Address, Listener string
	// Certificate is the identity in the client's TLS certificate, or empty.
	Certificate string
	// Version is the MQTT protocol level: 3 (3.1), 4 (3.1.1) or 5.
	Version uint8
	// Attributes are what authenticators have attached: UTF-8, and at most 64 KiB in all.
	Attributes Pairs
}

// Login is a client's attempt to authenticate.
type Login struct {
	// Password is nil if the CONNECT has none, and in a re-authentication.
	Password []byte
	// CleanStart, KeepAlive and SessionExpiry, the last two in seconds, are the CONNECT's.
	CleanStart    bool
	KeepAlive     uint16
	SessionExpiry uint32
	// UserProperties are those of the CONNECT or the AUTH.
	UserProperties Pairs

	// Method and Data are the Authentication Method and Data of the CONNECT or the AUTH.
	Method string
	Data   []byte
	// Reauthentication is set when a connected client authenticates anew. Its Attributes start
	// empty, and its Username must come out as it was.
	Reauthentication bool

	// The hook sets the rest.

	// State is empty in the first round. After a challenge, it comes back with the client's answer.
	State []byte
	// Reply is the Authentication Data of a challenge, or of the final success.
	Reply []byte
	// Expires, unless zero, is when the client is disconnected.
	Expires time.Time
}

// Access is what a client wants to publish, subscribe to or receive.
type Access struct {
	// Topic is a topic filter for AuthorizeSubscribe, without any "$share/GROUP/".
	Topic string
	// Group is the GROUP of a shared subscription, for AuthorizeSubscribe.
	Group string
	// QoS is not set for AuthorizeReceive. AuthorizeSubscribe may lower it.
	QoS uint8
	// Retain, Will and Size, the payload's length, are for AuthorizePublish. A will is authorized
	// at the CONNECT, and again when it is due.
	Retain, Will bool
	Size         int
	// Granted tells that an earlier plugin has allowed this access. The ACL file then applies
	// only its deny lines.
	Granted bool
}

// Event is something that has happened to a client.
type Event struct {
	Time time.Time
	// Resumed tells, for Connected, that the client's session was present.
	Resumed bool
	// Topic is the filter of Subscribed and Unsubscribed, and the topic of Dropped.
	Topic string
	// QoS is the one granted for Subscribed, and the message's for Dropped.
	QoS uint8
	// Cause is a sentence for Disconnected, and the name of an incident for Dropped.
	Cause string
	// Group is the filter of the shared subscription that dropped a message. The client is then empty.
	Group string
}
