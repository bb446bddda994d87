package load

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	// A look at the workers interrupts them, so it is rare while latency is measured.
	quickLook, rareLook = 5 * time.Millisecond, 250 * time.Millisecond
)

// errSilent says that the broker owed something, and nothing came of it for too long.
var errSilent = errors.New("the broker does not answer")

// standing is how a phase is getting on.
type standing struct {
	over    bool
	waiting bool  // the broker owes something
	steps   int64 // grows as it pays
	status  string
}

// watch looks at the counts until a phase is over, a worker has given up, or the broker has
// been silent for longer than patience. It looks at the time end, if that comes first.
func (r *run) watch(ctx context.Context, end, patience time.Duration, judge func(Counts) standing) error {
	interval := quickLook
	if end != never {
		interval = rareLook
	}
	var steps int64
	for heard := r.elapsed(); ; {
		var counts Counts
		var err error
		r.each(func(w *worker) {
			if counts.add(w.counts); err == nil {
				err = w.err
			}
		})
		s, now := judge(counts), r.elapsed()
		switch {
		case err != nil || s.over || now >= end:
			return err
		case !s.waiting || s.steps != steps:
			steps, heard = s.steps, now
		case now-heard > patience:
			return errSilent
		}
		r.Progress.Show(s.status)
		select {
		case <-time.After(min(interval, end-now)):
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// complete has every client take its turn, and returns how many have finished it.
func (r *run) complete(ctx context.Context, rd *round) (finished int, err error) {
	rd.began = r.elapsed()
	r.tell(func(w *worker) { w.beginRound(rd) })
	err = r.watch(ctx, never, rd.patience, func(c Counts) standing {
		finished = c.finished
		status := fmt.Sprintf("%s, %d of %d", rd.name, finished, r.Connections())
		return standing{finished == r.Connections(), c.begun > finished, int64(finished), status}
	})
	return finished, err
}

// outstanding reports whether the broker owes a delivery or an acknowledgement.
func (r *run) outstanding(c Counts) bool {
	return c.Delivered < c.Sent*int64(r.Copies()) || r.QoS > 0 && c.Acknowledged < c.Sent
}

// hold lets time pass. It ends early if a connection is lost, since the run is then spoilt.
func (r *run) hold(ctx context.Context, name string, length time.Duration) error {
	first, begun := int64(-1), r.elapsed()
	err := r.watch(ctx, begun+length, r.Timeout, func(c Counts) standing {
		if first < 0 {
			first = c.Delivered
		}
		passed := r.elapsed() - begun
		status := fmt.Sprintf("%s, %v of %v", name, passed.Truncate(time.Second), length.Round(100*time.Millisecond))
		if c.Delivered > first {
			status += fmt.Sprintf(", %.0f deliveries/s", float64(c.Delivered-first)/passed.Seconds())
		}
		return standing{c.Disconnected > 0, r.outstanding(c), c.Delivered + c.Acknowledged, status}
	})
	if errors.Is(err, errSilent) {
		return fmt.Errorf("nothing has been delivered for %v: the broker hangs, or discards the messages", r.Timeout)
	}
	return err
}

// drain waits for the messages that are on their way. What does not come is lost, and no error.
// complete tells that nothing is owed, and no connection was lost.
func (r *run) drain(ctx context.Context) (complete bool, err error) {
	const afterDrop = time.Second // for the other connections to show their fate
	giveUp, dropped := r.elapsed()+r.Timeout, never
	err = r.watch(ctx, never, r.Timeout, func(c Counts) standing {
		now := r.elapsed()
		sending := c.pacing > 0 || c.Sent < c.owed
		if sending && now > giveUp {
			r.tell(func(w *worker) { w.muted = true })
			sending = false
		}
		if c.Disconnected > 0 {
			dropped = min(dropped, now)
		}
		complete = !r.outstanding(c) && c.Disconnected == 0
		over := !sending && complete || c.Disconnected == r.Connections() || now-dropped > afterDrop
		return standing{over, true, c.Delivered + c.Acknowledged, "waiting for the last messages"}
	})
	if errors.Is(err, errSilent) {
		return complete, nil
	}
	return complete, err
}
