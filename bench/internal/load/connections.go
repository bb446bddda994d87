package load

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/weirmq/weir/bench/internal/scenario"
)

// handshakes is how many clients connect at a time, which stays inside any broker's accept queue.
const handshakes = 64

// setupPatience is longer than that for messages: the kernel repeats a lost SYN only after seconds.
func (c *Config) setupPatience() time.Duration { return 3 * c.Timeout }

// join connects and subscribes all clients.
func (r *run) join(ctx context.Context) error {
	n, err := r.complete(ctx, &round{
		name: "connecting", step: (*client).dial, rate: r.ConnectRate, limit: handshakes, patience: r.setupPatience(),
		greets: r.Shape == scenario.Idle,
	})
	if errors.Is(err, errSilent) {
		err = fmt.Errorf("connect to %v: %w for %v", r.Target.Address, err, r.setupPatience())
	}
	if err != nil && n > handshakes {
		err = fmt.Errorf("after %d of %d clients: %w", n, r.Connections(), err)
	}
	return err
}

// sinceRound measures from first to the end of the last turn.
func (r *run) sinceRound(first reading) Interval {
	i := r.since(first, r.read())
	i.Length = 0
	r.each(func(w *worker) { i.Length = max(i.Length, w.lastFinish-first.at) })
	return i
}

// stay measures the connecting, and the broker's memory after the clients have been quiet for a while.
func (r *run) stay(ctx context.Context, first reading, o *Outcome) error {
	o.Measured = r.sinceRound(first)
	if _, err := r.drain(ctx); err != nil {
		return err
	}
	if err := r.hold(ctx, "staying connected", r.Duration); err != nil {
		return err
	}
	return r.callRoll(ctx, o)
}

// storm cuts all connections without a word, as a failing network would, and makes them again.
func (r *run) storm(ctx context.Context, o *Outcome) error {
	if err := r.hold(ctx, "staying connected", r.Duration); err != nil {
		return err
	}
	var spoilt bool
	r.each(func(w *worker) {
		spoilt = spoilt || w.counts.Disconnected > 0
		w.connackLatency.Reset()
		w.lateness.Reset()
	})
	if spoilt {
		return nil
	}
	r.Broker.Discover()
	first := r.read()
	if _, err := r.complete(ctx, r.instant("dropping", (*client).close)); err != nil {
		return err
	}
	n, err := r.complete(ctx, &round{name: "reconnecting", step: (*client).dial, patience: r.setupPatience(), retries: true})
	if err != nil {
		if errors.Is(err, errSilent) {
			r.each(func(w *worker) { err = cmp.Or(w.lastFailure, err) })
		}
		o.Disconnected, o.Dropped = r.Connections()-n, err
		return fmt.Errorf("only %d of %d clients came back: %w", n, r.Connections(), err)
	}
	o.Measured = r.sinceRound(first)

	// A session that is said to be present must still have its subscription.
	if _, err := r.complete(ctx, r.instant("publishing", func(c *client) { c.pub.oweOne() })); err != nil {
		return err
	}
	if _, err := r.drain(ctx); err != nil {
		return err
	}
	return r.callRoll(ctx, o)
}

// instant returns a round that does not wait for the broker.
func (r *run) instant(name string, step func(*client)) *round {
	return &round{name: name, patience: r.Timeout, step: func(c *client) {
		step(c)
		c.finishTurn()
	}}
}

// callRoll reads the broker's memory, and then pings every client, since a broker that had
// forgotten them would have done well.
func (r *run) callRoll(ctx context.Context, o *Outcome) error {
	r.Broker.Discover()
	usage, gone := r.Broker.Usage()
	o.Resident = usage.Resident
	return cmp.Or(gone, r.pingAll(ctx, o))
}

// pingAll also brings in whatever the broker has written before the answers, such as a last duplicate.
func (r *run) pingAll(ctx context.Context, o *Outcome) error {
	n, err := r.complete(ctx, &round{name: "pinging", patience: r.Timeout, pings: true, step: func(c *client) {
		if c.state == online {
			c.ping()
		} else {
			c.finishTurn()
		}
	}})
	if errors.Is(err, errSilent) {
		o.Disconnected += r.Connections() - n
		o.Dropped, err = fmt.Errorf("a ping had no answer for %v", r.Timeout), nil
	}
	return err
}

// leave disconnects, and removes the sessions that the broker would otherwise keep.
func (r *run) leave(ctx context.Context) error {
	// The run is over, so it no longer matters how the broker takes this.
	r.each(func(w *worker) {
		w.muted, w.err = true, nil
		w.beginRound(nil)
		for _, c := range w.clients {
			if c.state != online {
				c.close()
			}
		}
	})
	_, _ = r.complete(ctx, &round{name: "disconnecting", patience: min(r.Timeout, time.Second), step: func(c *client) {
		if c.state == online {
			c.disconnect()
		} else {
			c.finishTurn()
		}
	}})
	if !r.Persistent {
		return nil
	}
	r.each(func(w *worker) {
		w.beginRound(nil)
		w.err = nil
	})
	_, err := r.complete(ctx, &round{name: "removing sessions", limit: handshakes, patience: r.Timeout, forgets: true, step: func(c *client) {
		if c.close(); c.hasSession {
			c.dial()
		} else {
			c.finishTurn()
		}
	}})
	if err != nil {
		return fmt.Errorf("the run's sessions, b%08x…, are left on the broker: %w", r.tag, err)
	}
	return nil
}
