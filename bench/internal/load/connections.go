package load

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/weirmq/weir/bench/internal/scenario"
)

// handshakes is how many clients connect at a time. It is small enough for any broker's listen backlog.
const handshakes = 64

// setupTimeout is the timeout for connecting. It is longer than the timeout for messages, because
// the kernel resends a lost SYN only after seconds.
func (c *Config) setupTimeout() time.Duration { return 3 * c.Timeout }

// connectAll connects and subscribes all clients.
func (r *run) connectAll(ctx context.Context) error {
	n, err := r.complete(ctx, &phase{
		name: "connecting", step: (*client).dial, rate: r.ConnectRate, limit: handshakes, timeout: r.setupTimeout(),
		sendsOne: r.Shape == scenario.Idle,
	})
	if errors.Is(err, errSilent) {
		err = fmt.Errorf("connect to %v: %w for %v", r.Target.Address, err, r.setupTimeout())
	}
	if err != nil && n > handshakes {
		err = fmt.Errorf("after %d of %d clients: %w", n, r.Connections(), err)
	}
	return err
}

// sincePhase returns the interval from first until the last client finished the current phase.
func (r *run) sincePhase(first reading) Interval {
	i := r.since(first, r.read())
	i.Length = 0
	r.each(func(w *worker) { i.Length = max(i.Length, w.lastFinish-first.at) })
	return i
}

// measureIdle measures the time and CPU that connecting took, and the broker's memory after the
// clients have been idle for a while.
func (r *run) measureIdle(ctx context.Context, first reading, o *Outcome) error {
	o.Measured = r.sincePhase(first)
	if _, err := r.drain(ctx); err != nil {
		return err
	}
	if err := r.hold(ctx, "staying connected", r.Duration); err != nil {
		return err
	}
	return r.measureAndPing(ctx, o)
}

// storm drops all connections without a DISCONNECT, as a network failure would, and reconnects them.
func (r *run) storm(ctx context.Context, o *Outcome) error {
	if err := r.hold(ctx, "staying connected", r.Duration); err != nil {
		return err
	}
	var invalid bool
	r.each(func(w *worker) {
		invalid = invalid || w.counts.Disconnected > 0
		w.connackLatency.Reset()
		w.lateness.Reset()
	})
	if invalid {
		return nil
	}
	r.Broker.Discover()
	first := r.read()
	if _, err := r.complete(ctx, r.instant("dropping", (*client).close)); err != nil {
		return err
	}
	n, err := r.complete(ctx, &phase{name: "reconnecting", step: (*client).dial, timeout: r.setupTimeout(), retries: true})
	if err != nil {
		if errors.Is(err, errSilent) {
			r.each(func(w *worker) { err = cmp.Or(w.lastFailure, err) })
		}
		o.Disconnected, o.Dropped = r.Connections()-n, err
		return fmt.Errorf("only %d of %d clients came back: %w", n, r.Connections(), err)
	}
	o.Measured = r.sincePhase(first)

	// Publish, to check that each session that the broker reports as present still has its subscription.
	if _, err := r.complete(ctx, r.instant("publishing", func(c *client) { c.pub.scheduleOne() })); err != nil {
		return err
	}
	if _, err := r.drain(ctx); err != nil {
		return err
	}
	return r.measureAndPing(ctx, o)
}

// instant returns a phase that does not wait for the broker.
func (r *run) instant(name string, step func(*client)) *phase {
	return &phase{name: name, timeout: r.Timeout, step: func(c *client) {
		step(c)
		c.finishStep()
	}}
}

// measureAndPing reads the broker's memory, and then pings every client. Without the pings, a
// broker that had lost its clients would seem to use little memory.
func (r *run) measureAndPing(ctx context.Context, o *Outcome) error {
	r.Broker.Discover()
	usage, gone := r.Broker.Usage()
	o.Resident = usage.Resident
	return cmp.Or(gone, r.pingAll(ctx, o))
}

// pingAll pings every client and waits for the answers. That also receives anything that the broker
// has written before the answers, such as a final duplicate.
func (r *run) pingAll(ctx context.Context, o *Outcome) error {
	n, err := r.complete(ctx, &phase{name: "pinging", timeout: r.Timeout, pings: true, step: func(c *client) {
		if c.state == online {
			c.ping()
		} else {
			c.finishStep()
		}
	}})
	if errors.Is(err, errSilent) {
		o.Disconnected += r.Connections() - n
		o.Dropped, err = fmt.Errorf("a ping had no answer for %v", r.Timeout), nil
	}
	return err
}

// disconnectAll disconnects the clients, and removes their persistent sessions and retained messages from the broker.
func (r *run) disconnectAll(ctx context.Context) error {
	// The run is over, so earlier errors and the broker's reaction no longer matter.
	r.each(func(w *worker) {
		w.sendingStopped, w.err = true, nil
		w.beginPhase(nil)
		for _, c := range w.clients {
			if c.state != online {
				c.close()
			}
		}
	})
	_, _ = r.complete(ctx, &phase{name: "disconnecting", timeout: min(r.Timeout, time.Second), step: func(c *client) {
		if c.state == online {
			c.disconnect()
		} else {
			c.finishStep()
		}
	}})
	if !r.Persistent && !r.Retain {
		return nil
	}
	return r.cleanUp(ctx)
}

// cleanUp connects each client again that has left a session or a retained message on the broker. It
// uses new connections, so that it also works for clients that have lost their connection.
func (r *run) cleanUp(ctx context.Context) error {
	r.each(func(w *worker) {
		w.beginPhase(nil)
		w.err = nil
	})
	_, err := r.complete(ctx, &phase{name: "cleaning up", limit: handshakes, timeout: r.Timeout, cleansUp: true, step: func(c *client) {
		c.close()
		if c.hasSession || c.hasRetained() {
			c.dial()
		} else {
			c.finishStep()
		}
	}})
	if err == nil {
		return nil
	}
	var left []string
	if r.Persistent {
		left = append(left, fmt.Sprintf("sessions, b%08x…,", r.tag))
	}
	if r.Retain {
		left = append(left, "retained messages under "+r.Prefix+"/")
	}
	return fmt.Errorf("the run's %s are left on the broker: %w", strings.Join(left, " and "), err)
}
