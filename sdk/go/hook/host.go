package hook

import (
	"context"
	"errors"
	"time"
)

// Host is what the broker does for a plugin. Time and randomness come from the standard library.
type Host interface {
	// Setting returns a value from the plugin's configuration.
	Setting(key string) (value string, found bool)
	// Log writes a line to the broker's log. Lines are cut at 4 KiB and limited in rate.
	Log(level Level, text string)

	// Get, Set, Delete and Increment use the plugin's state, which is in the broker's memory: all
	// instances share it, and it outlasts a reload but not a restart. A ttl of 0 is for ever.
	// Do not change the value that Get returns.
	Get(key string) (value []byte, found bool)
	Set(key string, value []byte, ttl time.Duration) error
	Delete(key string)
	// Increment adds to a number atomically, and returns the sum. ttl applies if the key is new.
	// To Get and Set, a number is decimal text.
	Increment(key string, delta int64, ttl time.Duration) (int64, error)

	// Count adds to a counter. A plugin may have 256, with names of up to 64 letters, digits and
	// underscores.
	Count(name string, delta uint64) error

	// Publish queues a message, which passes no publish or transform hook. Give it the hook's
	// context: AuthorizeReceive and Dropped may not publish.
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

// The errors of a [Host], to be told apart with errors.Is.
var (
	ErrFull      = errors.New("there is no room")
	ErrInvalid   = errors.New("invalid")
	ErrForbidden = errors.New("this hook may not publish")
)
