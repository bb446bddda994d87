// Package socket holds what the drivers of real sockets share: listening, dealing connections out
// to the loops, and the system calls that never block.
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

// Loop is an event loop. Any goroutine may call its methods; only Adopt may be called on a loop.
type Loop interface {
	// Watch begins to accept connections, and to pass them to ln.Admit. Once stop has returned,
	// the loop no longer uses the listener's descriptor.
	Watch(ln *Listener) (stop func(), err error)
	// Adopt takes over a new connection, and later calls ln.Vetted. peer is not valid for a Unix socket.
	Adopt(ln *Listener, fd int, peer netip.AddrPort)
	// Stop closes the connections and ends the loop. No Adopt comes during or after it.
	Stop() error
}

// Seat is a loop's place in its driver.
type Seat struct {
	Index     int
	assigned  atomic.Int32 // connections, with those that the loop has yet to open
	readLimit atomic.Int32
}

// Limited reports whether reads are to be small.
func (s *Seat) Limited() bool { return s.readLimit.Load() != 0 }

// Limit returns as much of a loop's buffer as one read may fill.
func (s *Seat) Limit(buf []byte) []byte {
	if limit := int(s.readLimit.Load()); limit != 0 {
		return buf[:min(limit, len(buf))]
	}
	return buf
}

// Leave tells that an adopted connection has been closed.
func (s *Seat) Leave() { s.assigned.Add(-1) }

type driver struct {
	loops    []Loop
	seats    []*Seat
	unvetted atomic.Int32

	mu        sync.Mutex
	listeners []*Listener
	closed    bool
}

// NewDriver starts a driver with the given number of event loops.
func NewDriver(loops int, start func(*Seat) (Loop, error)) (netio.Driver, error) {
	d := new(driver)
	for i := range max(loops, 1) {
		seat := &Seat{Index: i}
		l, err := start(seat)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("start event loop %d: %w", i, err), d.Close())
		}
		d.loops, d.seats = append(d.loops, l), append(d.seats, seat)
	}
	return d, nil
}

func (d *driver) Loops() int { return len(d.loops) }

// LimitReads bounds the input that is taken from a socket at a time, or with 0 lifts the bound. A handler
// that pauses has to keep the rest of a read, so a program that is short of memory asks for this.
func (d *driver) LimitReads(bytes int) {
	for _, s := range d.seats {
		s.readLimit.Store(int32(bytes))
	}
}

// loopLead is how many connections a loop may have more than the emptiest. A handful of clients
// so share one loop, which serves them in order of arrival and wakes no other thread.
const loopLead = 8

// assign picks the loop for a new connection.
func (d *driver) assign() Loop {
	least := int32(math.MaxInt32)
	for _, s := range d.seats {
		least = min(least, s.assigned.Load())
	}
	chosen := d.seats[0]
	for _, s := range d.seats {
		if s.assigned.Load() < least+loopLead {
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
	// A loop may wait for its peers, and those waits should not add up.
	stopped := make(chan error)
	for _, l := range d.loops {
		go func() { stopped <- l.Stop() }()
	}
	for range d.loops {
		errs = append(errs, <-stopped)
	}
	return errors.Join(errs...)
}
