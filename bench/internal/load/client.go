package load

import (
	"errors"
	"fmt"
	"time"

	"github.com/weirmq/weir/bench/internal/transport"
)

type state uint8

const (
	offline state = iota
	dialing
	loggingIn
	subscribing
	online
	leaving
)

// client is one MQTT connection, over any transport. Only its worker uses it.
type client struct {
	worker *worker
	conn   transport.Conn // nil while offline
	pub    *publisher     // nil if the client does not publish
	sub    *subscriber    // nil if the client does not subscribe

	number, slot int32 // its index among the run's clients, and among the worker's
	state        state
	hasSession   bool // the broker may have a session for it
	keepAlive    time.Duration
	lastWrite    time.Duration

	phase *phase        // the phase that is waiting for this client
	due   time.Duration // when its step in that phase was due to start

	// These fields hold a packet that spans several reads. got is the number of its bytes so far,
	// and head holds the first of them, up to maxHead.
	head []byte
	got  int
}

func (c *client) id() string { return fmt.Sprintf("b%08xc%d", c.worker.run.tag, c.number) }

func (c *client) dial() {
	var err error
	c.state, c.lastWrite = dialing, c.worker.now
	if c.conn, err = c.worker.loop.Dial(int(c.slot), int(c.number), c); err != nil {
		c.fail(err)
	}
}

// flush writes the worker's output buffer to this client's connection.
func (c *client) flush() {
	w := c.worker
	if len(w.out) > 0 && c.conn != nil {
		c.conn.Write(w.out)
		c.lastWrite = w.now
	}
	w.out = w.out[:0]
}

func (c *client) close() {
	if c.conn != nil {
		c.conn.Close()
	}
	c.conn, c.state, c.head, c.got = nil, offline, nil, 0
}

func (c *client) OnDrain() {
	if c.pub != nil {
		c.pub.wake(c.worker)
	}
}

func (c *client) OnClose(err error) {
	c.worker.readClock()
	c.conn = nil
	c.fail(err)
}

// fail ends a connection that the broker has closed or refused, or on which it has sent an invalid packet.
func (c *client) fail(err error) {
	w, was := c.worker, c.state
	c.close()
	switch {
	case was == leaving:
	case was == online:
		w.counts.Disconnected++
		if w.dropped == nil {
			w.dropped = err
		}
	case c.phase != nil && c.phase.retries && !errors.Is(err, transport.ErrLocal):
		w.counts.ConnectFailures++
		w.retryLater(c, err)
		return
	default:
		w.abort(fmt.Errorf("connect to %v: %w", w.run.Target.For(int(c.number)).Address, err))
	}
	c.finishStep()
}
