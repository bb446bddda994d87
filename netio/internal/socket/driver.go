// Package socket holds the code that the drivers for real sockets share: listening, assigning
// connections to loops, and non-blocking system calls.
package socket

import (
	"errors"
	"fmt"
	"math"
	"net"
	"net/netip"
	"sync"
	"sync/atomic"

	"github.com/weirmq/weir/netio"
)

// Loop is an event loop. Its methods are safe for concurrent use, but only Adopt may be called from
// an event loop.
type Loop interface {
	// Watch starts to accept connections, and passes them to ln.Assign. Once stop has returned, the
	// loop no longer uses the listener's descriptor.
	Watch(ln *Listener) (stop func(), err error)
	// Adopt takes ownership of a new connection, and later calls ln.AcceptDone. For a Unix socket,
	// peer is the zero value.
	Adopt(ln *Listener, fd int, peer netip.AddrPort)
	// Stop closes the connections and ends the loop. Adopt is not called during or after Stop.
	Stop() error
}

// LoopState is the state that a loop shares with its driver.
type LoopState struct {
	Index     int
	assigned  atomic.Int32 // the loop's connections, including those that it has not opened yet
	readLimit atomic.Int32
}

// Limited reports whether LimitReads is in effect.
func (s *LoopState) Limited() bool { return s.readLimit.Load() != 0 }

// Limit shortens a loop's read buffer to the limit that LimitReads has set, if any.
func (s *LoopState) Limit(buf []byte) []byte {
	if limit := int(s.readLimit.Load()); limit != 0 {
		return buf[:min(limit, len(buf))]
	}
	return buf
}

// ConnClosed records that one of the loop's connections has been closed.
func (s *LoopState) ConnClosed() { s.assigned.Add(-1) }

type driver struct {
	loops           []Loop
	states          []*LoopState
	awaitingHandler atomic.Int32

	mu        sync.Mutex
	listeners []*Listener
	closed    bool
}

// NewDriver starts a driver with the given number of event loops.
func NewDriver(loops int, start func(*LoopState) (Loop, error)) (netio.Driver, error) {
	d := new(driver)
	for i := range max(loops, 1) {
		state := &LoopState{Index: i}
		l, err := start(state)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("start event loop %d: %w", i, err), d.Close())
		}
		d.loops, d.states = append(d.loops, l), append(d.states, state)
	}
	return d, nil
}

func (d *driver) Loops() int { return len(d.loops) }

// LimitReads limits the bytes that one read takes from a socket. 0 removes the limit. A handler
// that pauses has to keep the rest of the current read, so a program that is short of memory calls LimitReads.
func (d *driver) LimitReads(bytes int) {
	for _, s := range d.states {
		s.readLimit.Store(int32(bytes))
	}
}

// maxImbalance is how many more connections a loop may have than the loop with the fewest. So a
// handful of clients share one loop, which serves them in order of arrival and wakes no other thread.
const maxImbalance = 8

// pickLoop chooses the loop for a new connection.
func (d *driver) pickLoop() Loop {
	least := int32(math.MaxInt32)
	for _, s := range d.states {
		least = min(least, s.assigned.Load())
	}
	chosen := d.states[0]
	for _, s := range d.states {
		if s.assigned.Load() < least+maxImbalance {
			chosen = s
			break
		}
	}
	chosen.assigned.Add(1)
	return d.loops[chosen.Index]
}

func (d *driver) Listen(network, address string, accept func(netio.Conn) netio.Handler) (netio.Listener, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return nil, net.ErrClosed
	}
	ln := &Listener{Accept: accept, driver: d}
	err := ln.bind(network, address)
	if err != nil {
		return nil, err
	}
	if ln.stop, err = d.loops[len(d.listeners)%len(d.loops)].Watch(ln); err != nil {
		return nil, errors.Join(err, ln.unbind())
	}
	d.listeners = append(d.listeners, ln)
	return ln, nil
}

func (d *driver) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return nil
	}
	d.closed = true
	var errs []error
	for _, ln := range d.listeners {
		errs = append(errs, ln.Close())
	}
	// Stop the loops concurrently, because each may wait for its peers, and the waits should not add up.
	stopped := make(chan error)
	for _, l := range d.loops {
		go func() { stopped <- l.Stop() }()
	}
	for range d.loops {
		errs = append(errs, <-stopped)
	}
	return errors.Join(errs...)
}
