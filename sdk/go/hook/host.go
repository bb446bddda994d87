package hook

import (
	"context"
	"errors"
	"time"
)

// Host holds the services that the broker offers to a plugin. For time and randomness, use the
// standard library.
type Host interface {
	// Setting returns a value from the plugin's configuration.
	Setting(key string) (value string, found bool)
	// Log writes a line to the broker's log. Lines are cut at 4 KiB and limited in rate.
	Log(level Level, text string)

	// Get, Set, Delete and Increment use the plugin's state, which is kept in the broker's memory.
	// All instances share the state, and it survives a reload but not a restart. A ttl of 0 means
	// that the key never expires. Do not modify the value that Get returns.
	Get(key string) (value []byte, found bool)
	Set(key string, value []byte, ttl time.Duration) error
	Delete(key string)
	// Increment adds to a number atomically, and returns the sum. ttl applies only if the key is
	// new. Get and Set represent a number as decimal text.
	Increment(key string, delta int64, ttl time.Duration) (int64, error)

	// Count adds to a counter. A plugin may have 256 counters, with names of up to 64 letters,
	// digits and underscores.
	Count(name string, delta uint64) error

	// Publish queues a message. No publish or transform hook is called for the message. Pass the
	// hook's own context, because the AuthorizeReceive and Dropped hooks may not publish.
	Publish(ctx context.Context, m Message) error
}

// Level is the severity of a log line.
type Level uint8

// The levels.
const (
	Debug Level = iota
	Info
	Warn
	Error
)

// The errors that a [Host] returns. Test for them with errors.Is.
var (
	ErrFull      = errors.New("there is no room")
	ErrInvalid   = errors.New("invalid")
	ErrForbidden = errors.New("this hook may not publish")
)
