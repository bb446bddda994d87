// Package transport moves the bytes of many client connections for one goroutine. It has no
// knowledge of MQTT.
package transport

import (
	"errors"
	"sync"
	"time"
)

// Handler receives the events of a connection. Its methods are called with the loop's mutex held,
// and never from within a call that the handler itself has made.
type Handler interface {
	OnOpen()
	// OnData must not keep data.
	OnData(data []byte)
	// OnDrain says that the connection is no longer blocked.
	OnDrain()
	// OnClose says that the connection has ended, or could not be made. Conn.Close does not cause it.
	OnClose(err error)
}

// Conn is a connection. The caller of its methods must hold the loop's mutex.
type Conn interface {
	// Write never blocks: it copies the bytes that the socket does not take. A failure is reported
	// through OnClose.
	Write(data []byte)
	// Blocked reports whether earlier data is still waiting to be written.
	Blocked() bool
	// Close resets the connection, so that its port does not stay in TIME_WAIT and is free for the next run.
	Close()
}

// Loop is a set of connections. The caller of any method but Wake must hold the loop's mutex.
type Loop interface {
	// Dial starts to connect. slot must not be in use by another connection of this loop. source
	// selects one of the target's source addresses.
	Dial(slot, source int, h Handler) (Conn, error)
	// Wait releases the mutex until something has happened or the deadline has come, and returns
	// how long it slept.
	Wait(deadline time.Time) time.Duration
	// PollBeforeDeadlines makes Wait stay awake for the given time before its deadline, so that it does
	// not return late by the time that a thread needs to wake up. A loop that cannot poll ignores the call.
	PollBeforeDeadlines(length time.Duration)
	// Polled returns the CPU time that Wait has spent that way. Wait counts that time as sleep.
	Polled() time.Duration
	// Wake makes the current or the next Wait return.
	Wake()
	// Close closes all connections. Wake must not be called after Close.
	Close()
}

// maxBacklog limits the bytes that may be written to a connection while it is blocked. Only
// acknowledgements are written then.
const maxBacklog = 4 << 20

var errNotReading = errors.New("the broker sends but does not read")

// NewLoop returns the cheapest loop that can reach the target.
func (t *Target) NewLoop(mu *sync.Mutex, slots int) (Loop, error) {
	switch {
	case t.Address.PlainTCP():
		return newPlainLoop(t, mu, slots)
	case t.onlyTLS():
		return newTLSLoop(t, mu, slots)
	default:
		return newStreamLoop(t, mu, slots), nil
	}
}
