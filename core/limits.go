package core

import (
	"fmt"
	"math"
	"time"

	"github.com/weirmq/weir/core/internal/inputbudget"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/mqtt"
)

// Limits bounds the resources that clients can make a broker use. Sizes are in bytes. Start from [DefaultLimits],
// because later releases may add fields.
type Limits struct {
	// MaxPacketSize is the largest packet that a client may send.
	MaxPacketSize int
	// MaxConnectSize is the largest CONNECT that a client may send.
	MaxConnectSize int
	// ConnectTimeout is how long a client has to send its whole CONNECT after the connection is accepted.
	ConnectTimeout time.Duration
	// MaxKeepAlive is the keep alive given to MQTT 5 clients that ask for a longer one, or for none. 0 means no limit.
	MaxKeepAlive time.Duration
	// MaxClientIDLength is the longest client id, or 0 for any length. MQTT 3.1 specifies 23.
	MaxClientIDLength int
	// MaxTopicLevels is the most levels in a topic name or topic filter.
	MaxTopicLevels int
	// MaxSubscriptions is the most subscriptions of one session.
	MaxSubscriptions int
	// MaxTopicAliases is the most topic aliases of one connection, in each direction. 0 turns aliases off.
	MaxTopicAliases int
	// ReceiveMaximum is how many unacknowledged QoS 1 and 2 messages a client may have sent to the broker.
	ReceiveMaximum int
	// MaxInflight is how many unacknowledged QoS 1 and 2 messages the broker may have sent to one client. The
	// client's Receive Maximum can lower it.
	MaxInflight int
	// RetryInterval is how long the broker waits before it first resends an unacknowledged packet to an MQTT 3.x
	// client. Each further wait doubles, up to 64 times the first. With 0, packets are resent only after a reconnect.
	RetryInterval time.Duration
	// MaxClientOutput limits the unsent messages that the broker holds in memory for one client.
	MaxClientOutput int
	// OutputBudget limits the unsent messages in memory for all clients together.
	OutputBudget int64
	// MaxBacklog limits the queued messages on disk of one persistent session or shared subscription group.
	MaxBacklog int64
	// RefuseWhenFull makes the broker refuse a message for a backlog that has reached MaxBacklog, instead of dropping
	// the backlog's oldest message.
	RefuseWhenFull bool
	// MaxConnections limits the client connections. The limit on open files caps it, and 0 means as many as that allows.
	MaxConnections int
	// MinFreeDisk is the free space below which messages that must be stored are refused.
	MinFreeDisk int64
	// InputBudget limits the memory, for all clients together, of received packets that are incomplete or that wait
	// for the disk or a plugin. 0 means the default.
	InputBudget int64

	// The next three limits refuse only additions, so a data folder that is beyond them still opens whole. For each, 0
	// means no limit, and is the default. The command weir serve derives them from the machine's memory instead.

	// SessionBudget limits the estimated memory of all sessions, with their client ids, user names and wills. A client
	// can still resume its session, or connect with a clean one, unless its CONNECT is large.
	SessionBudget int64
	// SubscriptionBudget limits the estimated memory of all subscriptions. A client can still replace a subscription, and
	// a clean session can still make its first few.
	SubscriptionBudget int64
	// MaxRetained is the most retained messages. A retained message can still be replaced or deleted.
	MaxRetained int64

	// RefuseControlCharacters makes the broker refuse control characters and Unicode noncharacters in topics, filters, client
	// ids, user names and the properties of messages, and hold back the stored messages that have any. Clients that are
	// built on libmosquitto close their connection when they receive such a character.
	RefuseControlCharacters bool
}

// DefaultLimits returns the limits that apply unless others are given.
func DefaultLimits() Limits {
	return Limits{
		MaxPacketSize:    16 << 20,
		MaxConnectSize:   512 << 10,
		ConnectTimeout:   10 * time.Second,
		MaxTopicLevels:   200,
		MaxSubscriptions: 10_000,
		MaxTopicAliases:  128,
		ReceiveMaximum:   1024,
		MaxInflight:      1024,
		MaxClientOutput:  32 << 20,
		OutputBudget:     1 << 30,
		MaxBacklog:       1 << 30,
		MinFreeDisk:      128 << 20,
		InputBudget:      inputbudget.Default,
	}
}

// LimitError reports a field of [Limits] that is out of range.
type LimitError struct {
	Field, Problem string
}

func (e *LimitError) Error() string { return "Limits." + e.Field + " " + e.Problem }

// Check returns a [*LimitError] for the first field that is out of range.
func (l *Limits) Check() error {
	const day = 24 * time.Hour
	for _, err := range []error{
		within("MaxPacketSize", l.MaxPacketSize, 16, mqtt.MaxPacketSize-1<<20),
		within("MaxConnectSize", l.MaxConnectSize, 16, mqtt.MaxPacketSize),
		within("ConnectTimeout", l.ConnectTimeout, time.Millisecond, day),
		offOrWithin("MaxKeepAlive", l.MaxKeepAlive, time.Second, math.MaxUint16*time.Second),
		within("MaxClientIDLength", l.MaxClientIDLength, 0, math.MaxUint16),
		within("MaxTopicLevels", l.MaxTopicLevels, 1, math.MaxUint16),
		within("MaxSubscriptions", l.MaxSubscriptions, 1, math.MaxInt32),
		within("MaxTopicAliases", l.MaxTopicAliases, 0, math.MaxUint16),
		within("ReceiveMaximum", l.ReceiveMaximum, 1, math.MaxUint16),
		within("MaxInflight", l.MaxInflight, 1, session.MaxWindow),
		offOrWithin("RetryInterval", l.RetryInterval, 100*time.Millisecond, day),
		within("MaxClientOutput", l.MaxClientOutput, 1024, math.MaxInt),
		within("OutputBudget", l.OutputBudget, 1024, math.MaxInt64),
		within("MaxBacklog", l.MaxBacklog, 1024, math.MaxInt64),
		within("MaxConnections", l.MaxConnections, 0, math.MaxInt),
		within("MinFreeDisk", l.MinFreeDisk, 0, math.MaxInt64),
		offOrWithin("InputBudget", l.InputBudget, 1<<20, math.MaxInt64),
		offOrWithin("SessionBudget", l.SessionBudget, 16<<10, math.MaxInt64),
		offOrWithin("SubscriptionBudget", l.SubscriptionBudget, 16<<10, math.MaxInt64),
		within("MaxRetained", l.MaxRetained, 0, math.MaxInt64),
	} {
		if err != nil {
			return err
		}
	}
	return nil
}

func within[T ~int | ~int64](field string, v, least, most T) error {
	switch {
	case v < least:
		return &LimitError{field, fmt.Sprintf("must be at least %v, not %v", least, v)}
	case v > most:
		return &LimitError{field, fmt.Sprintf("must be at most %v, not %v", most, v)}
	}
	return nil
}

func offOrWithin[T ~int64](field string, v, least, most T) error {
	if v == 0 {
		return nil
	}
	return within(field, v, least, most)
}
