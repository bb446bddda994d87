package broker

import (
	"context"
	"fmt"
	"strings"

	"github.com/weirmq/weir/core/internal/adminwork"
	"github.com/weirmq/weir/core/internal/clientadmin"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/internal/adminapi"
)

// maxCause bounds the text of a cause, which may quote another system's answer.
const maxCause = 1000

func cutCause(cause string) string { return strings.ToValidUTF8(cause[:min(len(cause), maxCause)], "") }

// Park moves a delivery's message out of the backlog, in one commit. m's Message Expiry Interval, if any, is still among its
// properties. The parked messages may take as many bytes as the backlog, so that they have a bound too.
func (s *ConsumerSession) Park(ctx context.Context, packetID uint16, m *store.Message, cause string) error {
	cl, now := s.cl, s.cl.b.now().wall
	takeProperties(m, nil, m.Properties, now)
	p := &store.Parked{Queue: cl.queue, At: now, Cause: cutCause(cause), Message: m.Keep()}
	return s.commit(ctx, func() (store.LSN, error) {
		state := cl.consumer()
		totals := &state.record.Parked
		if totals.Bytes >= state.record.MaxBacklog {
			return 0, fmt.Errorf("%d messages are parked, which is the limit; retry or drop them. The next was refused with: %s", totals.Count, p.Cause)
		}
		if packetID != 0 && !cl.session.Complete(packetID, session.Parked) {
			return 0, fmt.Errorf("no delivery with the packet id %d is unacknowledged", packetID)
		}
		p.Number = totals.Last + 1
		totals.Add(p, +1)
		state.parkedLSN = cl.session.AppendChanges(p, state.record)
		cl.session.SendPending(now)
		cl.CheckBacklog()
		s.owner.NoteError("a message was parked: " + p.Cause)
		return state.parkedLSN, nil
	})
}

// One step of a request reads at most this many parked messages, and stops after this many bytes. A page must fit in
// cluster.MaxMessage with one more message of the largest topic, publisher and listed payload, 64 KiB each, although text can
// grow by a third as compressed JSON.
const parkedPerStep, parkedBytesPerStep = 1000, 256 << 10

// readParked reads the first of a consumer's parked messages with the numbers from first to last. It also returns last,
// lowered to the highest number so far.
func (cl *client) readParked(ctx context.Context, state *consumerState, first, last uint64, count int) (list []*store.Parked, _ uint64, err error) {
	cl.mu.Lock()
	lsn, last := state.parkedLSN, min(last, state.record.Parked.Last)
	cl.mu.Unlock()
	if err := cl.b.awaitDurable(ctx, lsn); err != nil {
		return nil, 0, err
	}
	err = adminwork.Do(ctx, func() (err error) {
		list, err = cl.b.store.ReadParked(cl.queue, first, last, min(count, parkedPerStep), parkedBytesPerStep)
		return err
	})
	return list, last, err
}

// findConsumer returns the session of a consumer that this node has.
func (b *Broker) findConsumer(name string) (*client, *consumerState, error) {
	if b.suspended.Load() {
		return nil, nil, errOutOfCluster
	}
	if cl := b.consumerClient(name); cl != nil {
		cl.mu.Lock()
		defer cl.mu.Unlock()
		if state := cl.consumer(); state != nil {
			return cl, state, nil
		}
	}
	return nil, nil, clientadmin.NoConnector(name)
}

// LocalParked implements clientadmin.Local.
func (b *Broker) LocalParked(ctx context.Context, name string, q adminapi.ParkedQuery) (adminapi.ParkedPage, error) {
	page := adminapi.ParkedPage{Messages: []adminapi.Parked{}}
	cl, state, err := b.findConsumer(name)
	if err != nil {
		return page, err
	}
	list, last, err := cl.readParked(ctx, state, q.From, ^uint64(0), q.Limit)
	for _, p := range list {
		m := p.Message
		page.Messages = append(page.Messages, adminapi.Parked{
			Number: p.Number, ParkedAt: p.At.UTC(), Cause: p.Cause, Topic: string(m.Topic), QoS: uint8(m.QoS), Retain: m.Retain,
			Payload: adminapi.NewPayload(m.Payload, q.MaxPayload), ID: m.ID.String(), ReceivedAt: m.ReceivedAt.UTC(), Publisher: m.Publisher,
		})
	}
	if n := len(list); n > 0 && list[n-1].Number < last {
		page.Next = list[n-1].Number + 1
	}
	return page, err
}

// ChangeLocalParked implements clientadmin.Local. It does one step of the change.
func (b *Broker) ChangeLocalParked(ctx context.Context, name string, change clientadmin.ParkedChange) (done clientadmin.ParkedProgress, err error) {
	cl, state, err := b.findConsumer(name)
	if err != nil {
		return done, err
	}
	select {
	case state.changingParked <- struct{}{}:
		defer func() { <-state.changingParked }()
	case <-ctx.Done():
		return done, ctx.Err()
	}
	list, last, err := cl.readParked(ctx, state, change.First, change.Last, parkedPerStep)
	done.Rest = clientadmin.ParkedChange{First: last + 1, Last: last, Retry: change.Retry}
	if err != nil || len(list) == 0 {
		return done, err
	}
	n, lsn, err := cl.unpark(state, list, change.Retry)
	if err != nil {
		return done, err
	}
	done.Count, done.Rest.First = int64(n), list[n-1].Number+1
	return done, b.awaitDurable(ctx, lsn)
}

// unpark removes the first n of the parked messages in list, and with retry adds them to the backlog. n is less than all if the
// backlog has no room for more.
func (cl *client) unpark(state *consumerState, list []*store.Parked, retry bool) (n int, _ store.LSN, _ error) {
	sh := cl.b.clients.lock(cl.id)
	defer sh.mu.Unlock()
	cl.mu.Lock()
	defer cl.mu.Unlock()
	if cl.ended {
		return 0, 0, clientadmin.Conflict("the connector has been deleted, or has moved to another node")
	}
	var records []store.Record
	backlog := cl.session.BacklogBytes()
	for _, p := range list {
		if retry {
			size := int64(p.Message.Weight())
			if backlog > 0 && backlog+size > state.record.MaxBacklog {
				break
			}
			backlog += size
			records = append(records, &requeue{store.Requeue{Queue: cl.queue, Message: p.Message}, cl})
		}
		records = append(records, p.Removal())
		state.record.Parked.Add(p, -1)
		n++
	}
	if n == 0 {
		return 0, 0, clientadmin.Conflict("the backlog has no room for the next parked message; retry once it is smaller")
	}
	state.parkedLSN = cl.session.AppendChanges(append(records, state.record)...)
	return n, state.parkedLSN, nil
}

// requeue is the record of a parked message that is tried again.
type requeue struct {
	store.Requeue
	client *client
}

// Committed gives the message to the session.
func (r *requeue) Committed() {
	if r.Entry.Stored() {
		r.client.enqueued(r.Entry, r.client.b.now().wall)
	}
}
