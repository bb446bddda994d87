package core

import "time"

// Delivery is a message that a consumer has been given. It owns its bytes.
type Delivery struct {
	// Message has the QoS and the retain flag with which it was published. If it has a Message Expiry Interval, that is
	// the time that is left.
	Message
	// ID identifies the message, and is the same each time that the message is delivered. It is below 1<<63. Its upper bits
	// are the time, so the ids of a broker rise over time, even after a restore; messages that arrive together may be in
	// any order. ID is 0 for a $SYS message, and for a retained message that an older release has stored. In a cluster, it is also 0
	// for a QoS 0 message that was not stored because the backlog or a disk was full.
	ID uint64
	// Time is when the broker accepted the message.
	Time time.Time
	// ClientID is the publisher's client id. It is empty for a message from the admin API, a plugin or [Broker.Publish].
	ClientID string
	// Position is the message's place in the consumer's backlog, and rises from one stored message to the next. It is 0 for
	// a message that is not stored. The messages of [ConsumerConfig.Retained] have no position of their own, and repeat that of
	// the message before them. After a restore from a backup, positions continue from those in the backup.
	Position uint64

	// PacketID identifies the delivery among those that are not acknowledged, and is the same after a crash. It is 0 for a
	// delivery that needs no acknowledgement, since it is not stored.
	PacketID uint16
	// Redelivered is set if the consumer may have been given the message before.
	Redelivered bool
	// TwoPhase is set for a QoS 2 message of a consumer with [ConsumerConfig.TwoPhase].
	TwoPhase bool
}
