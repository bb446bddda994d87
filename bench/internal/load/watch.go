package load

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	// Polling the workers' counts interrupts them, so it is done rarely while latency is measured.
	fastPoll, slowPoll = 5 * time.Millisecond, 250 * time.Millisecond
)

// errSilent means that an answer or a delivery was outstanding, and the broker sent none for too long.
var errSilent = errors.New("the broker does not answer")

// phaseStatus describes how far a phase has come.
type phaseStatus struct {
	over    bool
	waiting bool  // an answer or a delivery is outstanding
	steps   int64 // grows whenever the broker makes progress
	status  string
}

// watch polls the counts, and passes them to judge. It returns when judge says that the phase is
// over, a worker has failed, the time end has come, or the broker has made no progress for longer than timeout.
func (r *run) watch(ctx context.Context, end, timeout time.Duration, judge func(Counts) phaseStatus) error {
	interval := fastPoll
	if end != never {
		interval = slowPoll
	}
	var steps int64
	for heard := r.elapsed(); ; {
		var counts Counts
		var err error
		r.each(func(w *worker) {
			counts.add(w.counts)
			if err == nil {
				err = w.err
			}
		})
		s, now := judge(counts), r.elapsed()
		switch {
		case err != nil || s.over || now >= end:
			return err
		case !s.waiting || s.steps != steps:
			steps, heard = s.steps, now
		case now-heard > timeout:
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

// complete runs a phase, and returns how many clients have finished their step.
func (r *run) complete(ctx context.Context, ph *phase) (finished int, err error) {
	ph.began = r.elapsed()
	r.eachAndWake(func(w *worker) { w.beginPhase(ph) })
	err = r.watch(ctx, never, ph.timeout, func(c Counts) phaseStatus {
		finished = c.finished
		status := fmt.Sprintf("%s, %d of %d", ph.name, finished, r.Connections())
		return phaseStatus{finished == r.Connections(), c.begun > finished, int64(finished), status}
	})
	return finished, err
}

// outstanding reports whether a delivery or an acknowledgement is still expected from the broker.
func (r *run) outstanding(c Counts) bool {
	return c.Delivered < c.Sent*int64(r.Copies()) || r.QoS > 0 && c.Acknowledged < c.Sent
}

// hold waits for the given length of time. It ends early if a connection is lost, since the run is
// then invalid.
func (r *run) hold(ctx context.Context, name string, length time.Duration) error {
	first, begun := int64(-1), r.elapsed()
	err := r.watch(ctx, begun+length, r.Timeout, func(c Counts) phaseStatus {
		if first < 0 {
			first = c.Delivered
		}
		passed := r.elapsed() - begun
		status := fmt.Sprintf("%s, %v of %v", name, passed.Truncate(time.Second), length.Round(100*time.Millisecond))
		if c.Delivered > first {
			status += fmt.Sprintf(", %.0f deliveries/s", float64(c.Delivered-first)/passed.Seconds())
		}
		return phaseStatus{c.Disconnected > 0, r.outstanding(c), c.Delivered + c.Acknowledged, status}
	})
	if errors.Is(err, errSilent) {
		return fmt.Errorf("nothing has been delivered for %v: the broker hangs, or discards the messages", r.Timeout)
	}
	return err
}

// drain waits for the messages that are still in transit. A message that does not arrive counts as
// lost, and is not an error. complete reports that nothing is outstanding and that no connection was lost.
func (r *run) drain(ctx context.Context) (complete bool, err error) {
	const afterDrop = time.Second // the time to see whether other connections drop too
	giveUp, dropped := r.elapsed()+r.Timeout, never
	err = r.watch(ctx, never, r.Timeout, func(c Counts) phaseStatus {
		now := r.elapsed()
		sending := c.pacing > 0 || c.Sent < c.scheduled
		if sending && now > giveUp {
			r.eachAndWake(func(w *worker) { w.sendingStopped = true })
			sending = false
		}
		if c.Disconnected > 0 {
			dropped = min(dropped, now)
		}
		complete = !r.outstanding(c) && c.Disconnected == 0
		over := !sending && complete || c.Disconnected == r.Connections() || now-dropped > afterDrop
		return phaseStatus{over, true, c.Delivered + c.Acknowledged, "waiting for the last messages"}
	})
	if errors.Is(err, errSilent) {
		return complete, nil
	}
	return complete, err
}
