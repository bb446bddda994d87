package core

import (
	"fmt"
	"math"
	"time"

	"github.com/weirmq/weir/core/internal/broker"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/mqtt"
)

// Limits bounds what clients can make a broker do. Sizes are in bytes. Start from
// [DefaultLimits]: later releases may add fields.
type Limits struct {
	// MaxPacketSize is the largest packet that a client may send.
	MaxPacketSize int
	// MaxConnectSize is the largest CONNECT.
	MaxConnectSize int
	// ConnectTimeout is the time from accepting a connection to the end of its CONNECT.
	ConnectTimeout time.Duration
	// MaxKeepAlive is imposed on MQTT 5 clients that ask for more, or for none. 0 imposes nothing.
	MaxKeepAlive time.Duration
	// MaxClientIDLength is 0 for any length. 23 is the rule of MQTT 3.1.
	MaxClientIDLength int
	// MaxTopicLevels applies to topics and filters.
	MaxTopicLevels int
	// MaxSubscriptions is for each session.
	MaxSubscriptions int
	// MaxTopicAliases is for each connection and direction. 0 turns aliases off.
	MaxTopicAliases int
	// ReceiveMaximum is how many QoS 1 and 2 messages a client may have unacknowledged.
	ReceiveMaximum int
	// MaxInflight is how many the broker has unacknowledged to a client, unless it asks for fewer.
	MaxInflight int
	// RetryInterval is the first wait before a 3.x client is sent an unacknowledged packet
	// again; each further wait doubles, up to 64 times. 0 resends only on a reconnect.
	RetryInterval time.Duration
	// MaxClientOutput is what one client may have unsent in memory.
	MaxClientOutput int
	// OutputBudget is the same for all clients together.
	OutputBudget int64
	// MaxBacklog is what one persistent session or shared group may have on disk.
	MaxBacklog int64
	// RefuseWhenFull refuses the publisher at MaxBacklog, instead of dropping the oldest message.
	RefuseWhenFull bool
	// MaxConnections is 0 for as many as the limit on open files allows, which also caps it.
	MaxConnections int
	// MinFreeDisk is the free space below which messages that must be stored are refused.
	MinFreeDisk int64
	// InputBudget is what all clients together may have in memory of packets that are unfinished, or
	// wait for the disk or a plugin. 0 is the default.
	InputBudget int64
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
		InputBudget:      broker.DefaultInputBudget,
	}
}

// LimitError is a field of [Limits] that is out of range.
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
