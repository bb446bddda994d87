// Package transport moves the bytes of many client connections for one owner. It knows no MQTT.
package transport

import (
	"errors"
	"sync"
	"time"
)

// Handler is told what happens to a connection, always under the loop's mutex, and never from
// inside a call of its own.
type Handler interface {
	OnOpen()
	// OnData may not keep data.
	OnData(data []byte)
	// OnDrain says that the connection is no longer blocked.
	OnDrain()
	// OnClose says that the connection has ended, or could not be made. Conn.Close does not cause it.
	OnClose(err error)
}

// Conn is a connection. Its methods need the loop's mutex.
type Conn interface {
	// Write never waits: it copies what the socket does not take. A failure shows as OnClose.
	Write(data []byte)
	// Blocked reports whether earlier data is still waiting.
	Blocked() bool
	// Close resets the connection, which leaves no port in TIME_WAIT for the next run to miss.
	Close()
}

// Loop is a set of connections. All methods but Wake need its mutex.
type Loop interface {
	// Dial begins to connect. slot is not in use by another connection of this loop, and source
	// chooses among the target's source addresses.
	Dial(slot, source int, h Handler) (Conn, error)
	// Wait releases the mutex until something has happened or the deadline has come, and returns
	// how long it slept.
	Wait(deadline time.Time) time.Duration
	// Wake makes the current or the next Wait return.
	Wake()
	// Close closes all connections. Nobody may call Wake any more.
	Close()
}

// maxBehind bounds what is written to a connection while it is blocked. Only acknowledgements are.
const maxBehind = 4 << 20

var errNotReading = errors.New("the broker sends but does not read")

// NewLoop returns the cheapest loop that can reach the target.
func (t *Target) NewLoop(mu *sync.Mutex, slots int) (Loop, error) {
	if t.Address.PlainTCP() {
		return newPlainLoop(t, mu, slots)
	}
	return newStreamLoop(t, mu, slots), nil
}
