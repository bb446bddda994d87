// Package netpoll is the default driver: one cloudwego/netpoll poller (epoll or kqueue) a loop.
//
// It works with netpoll's pollers and descriptor operators, below its Connection type.
// A Connection has buffers of its own, reads without limit and blocks on a full socket;
// here a loop's connections share one read buffer, and reading can pause.
package netpoll

import (
	"errors"
	"fmt"
	"math"
	"net"
	"slices"
	"sync"

	"github.com/weirmq/weir/netio"
)

type driver struct {
	loops []*loop

	mu        sync.Mutex
	listeners []*listener
	closed    bool
}

// New starts a driver with the given number of event loops.
func New(loops int) (netio.Driver, error) {
	d := new(driver)
	for i := range max(loops, 1) {
		l, err := startLoop(i)
		if err != nil {
			return nil, errors.Join(fmt.Errorf("start event loop %d: %w", i, err), d.Close())
		}
		d.loops = append(d.loops, l)
	}
	return d, nil
}

func (d *driver) Loops() int { return len(d.loops) }

// loopLead is how many connections a loop may have more than the emptiest. A handful of clients
// so share one loop, which serves them in order of arrival and wakes no other thread.
const loopLead = 8

// assign picks the loop for a new connection.
func (d *driver) assign() *loop {
	least := int32(math.MaxInt32)
	for _, l := range d.loops {
		least = min(least, l.assigned.Load())
	}
	i := slices.IndexFunc(d.loops, func(l *loop) bool { return l.assigned.Load() < least+loopLead })
	l := d.loops[max(i, 0)]
	l.assigned.Add(1)
	return l
}

func (d *driver) Listen(network, address string, accept func(netio.Conn) netio.Handler) (netio.Listener, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return nil, net.ErrClosed
	}
	ln, err := listen(d, network, address, accept)
	if err != nil {
		return nil, err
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
	for _, l := range d.loops {
		errs = append(errs, l.stop())
	}
	return errors.Join(errs...)
}
