package connector

import (
	"context"
	"errors"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/weirmq/weir/core"
)

// A batch ends once it has maxBatch messages, or maxBatchBytes. The next batch is read while one is written, so a sink has about
// twice that in memory, however large its backlog.
const (
	maxBatch      = 8192
	maxBatchBytes = 4 << 20
)

// pingInterval is how often an idle sink is checked.
const pingInterval = 5 * time.Second

// FromSink returns the driver that writes a consumer's messages to a sink, in order, and one batch at a time.
func FromSink(sink Sink) Driver { return &sinkDriver{sink: sink, batchLimit: maxBatch} }

type sinkDriver struct {
	sink Sink
	// batchLimit is how many messages the next write may have. A refusal halves it, and a success raises it by a quarter. That
	// singles out a refused message in few writes, and also finds the size of batch that the system accepts.
	batchLimit int
	// writeFailed is set from a failed write until one succeeds. A sink that merely opens does not count as up meanwhile.
	writeFailed bool
}

func (d *sinkDriver) Configure(config *core.ConsumerConfig) {
	config.Kind, config.Target = d.sink.Describe()
	// A sink may skip a message by its position, and retained messages that are sent for a new filter have none.
	config.Retained, config.TwoPhase = false, false
}

func (d *sinkDriver) Run(ctx context.Context, a *Attempt) error {
	w, err := d.sink.Open(ctx, a.Session.ID())
	if err != nil {
		return err
	}
	defer w.Close()
	if !d.writeFailed {
		a.Up()
	}
	a.Session.SetWindow(2 * maxBatch)
	ahead := readAhead{parts: make(chan []core.Delivery, maxBatch), room: semaphore.NewWeighted(2 * maxBatchBytes)}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return ahead.fill(ctx, a.Session) })
	group.Go(func() error { return d.drain(ctx, a, w, &ahead) })
	return group.Wait()
}

// drain writes the messages that have been read ahead, until that fails.
func (d *sinkDriver) drain(ctx context.Context, a *Attempt, w Writer, ahead *readAhead) error {
	idle := time.NewTimer(pingInterval)
	defer idle.Stop()
	var batch []core.Delivery
	for {
		var err error
		select {
		case first := <-ahead.parts:
			var size int64
			batch, size = ahead.collect(batch[:0], first)
			err = d.write(ctx, a, w, batch)
			d.writeFailed = err != nil
			clear(batch)
			ahead.room.Release(size)
		case <-idle.C:
			err = w.Ping(ctx)
		case <-ctx.Done():
			err = ctx.Err()
		}
		if err != nil {
			return err
		}
		idle.Reset(pingInterval)
	}
}

// write writes and acknowledges a batch, and parks the messages that are refused.
func (d *sinkDriver) write(ctx context.Context, a *Attempt, w Writer, batch []core.Delivery) error {
	for len(batch) > 0 {
		part := batch[:min(len(batch), d.batchLimit)]
		err := w.Write(ctx, part)
		switch _, refused := errors.AsType[*Refusal](err); {
		case err == nil:
			ids := make([]uint16, len(part))
			for i := range part {
				ids[i] = part[i].PacketID
			}
			a.Ack(ids...)
			d.batchLimit = min(d.batchLimit+d.batchLimit/4+1, maxBatch)
		case !refused:
			return err
		case len(part) > 1:
			d.batchLimit = len(part) / 2
			continue
		default:
			// The message is parked on disk before a later one is written, since the sink's position will then pass it.
			if err := a.Park(ctx, &part[0], err); err != nil {
				return err
			}
		}
		a.Up()
		batch = batch[len(part):]
	}
	return nil
}

// readAhead holds the messages that wait for the writer.
type readAhead struct {
	parts chan []core.Delivery
	// room bounds the bytes of the messages that wait, and of those that are being written.
	room *semaphore.Weighted
}

// weigh returns what a part takes of the room.
func weigh(part []core.Delivery) (size int64) {
	for i := range part {
		size += int64(len(part[i].Topic) + len(part[i].Payload) + len(part[i].Properties))
	}
	return min(size, maxBatchBytes)
}

func (r *readAhead) fill(ctx context.Context, session *core.ConsumerSession) error {
	for {
		batch, err := session.Next(ctx)
		if err == nil {
			err = r.room.Acquire(ctx, weigh(batch.Deliveries))
		}
		if err != nil {
			return err
		}
		select {
		case r.parts <- batch.Deliveries:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// collect appends first to batch, and then the parts that are ready, until the batch is full. It also returns their weight.
func (r *readAhead) collect(batch, first []core.Delivery) (_ []core.Delivery, size int64) {
	batch, size = append(batch, first...), weigh(first)
	for len(r.parts) > 0 && len(batch) < maxBatch && size < maxBatchBytes {
		part := <-r.parts
		batch, size = append(batch, part...), size+weigh(part)
	}
	return batch, size
}
