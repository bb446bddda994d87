package natslog

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/nats-io/nats.go"

	"github.com/weirmq/weir/core/internal/cluster"
)

const (
	// fetchEntries and fetchBytes bound one request for missed entries, and maxLive the republished ones that wait.
	fetchEntries, fetchBytes = 1024, 8 << 20
	maxLive                  = 64 << 20
	// pollPause is how long the reader relies on entries being republished.
	pollPause = 500 * time.Millisecond
	// fetchTime is for a request for entries. A poll has less: a replica that hangs would hold up those that are republished.
	fetchTime, pollTime = 2 * time.Second, 250 * time.Millisecond
	// maxGaps is after how many answers that skip an entry it counts as lost.
	maxGaps = 20
)

// reader has the entries in order, from two sources: those that are republished, and those that it asks for.
type reader struct {
	live    *nats.Subscription
	fetched []numbered
	ahead   numbered  // a republished one whose turn has not come
	behind  bool      // there may be entries that will not be republished
	heard   time.Time // when one last came, or was asked for
	gaps    int
}

type numbered struct {
	seq  uint64
	data []byte
}

func number(m *nats.Msg) numbered {
	seq, _ := strconv.ParseUint(m.Header.Get(nats.JSSequence), 10, 64)
	return numbered{seq, m.Data}
}

func (r *reader) open(t *Transport) (err error) {
	if r.live, err = t.conn.SubscribeSync(t.subject("entry")); err != nil {
		return err
	}
	r.behind = true
	return r.live.SetPendingLimits(nats.DefaultSubPendingMsgsLimit, maxLive)
}

// Read implements cluster.Transport.
func (t *Transport) Read(ctx context.Context, seq uint64) ([]byte, error) {
	for r := &t.reader; ; {
		for len(r.fetched) > 0 {
			e := r.fetched[0]
			if r.fetched[0], r.fetched = (numbered{}), r.fetched[1:]; e.seq == seq {
				return e.data, nil
			}
		}
		if r.ahead.seq == seq {
			return r.ahead.data, nil
		}
		var err error
		switch {
		case r.behind || r.ahead.seq > seq:
			err = t.fetch(context.WithoutCancel(ctx), seq, fetchTime)
		case time.Since(r.heard) >= pollPause:
			err = t.fetch(context.WithoutCancel(ctx), seq, pollTime)
		default:
			err = r.next(ctx)
		}
		if err != nil {
			return nil, err
		}
	}
}

// next waits for a republished entry, until it is time to poll.
func (r *reader) next(ctx context.Context) error {
	poll, cancel := context.WithDeadline(ctx, r.heard.Add(pollPause))
	defer cancel()
	switch m, err := r.live.NextMsgWithContext(poll); {
	case err == nil:
		r.ahead, r.heard = number(m), time.Now()
	case errors.Is(err, nats.ErrSlowConsumer):
		r.behind = true
	case !errors.Is(err, context.DeadlineExceeded) || ctx.Err() != nil:
		return err
	}
	return nil
}

var errNotYet = errors.New("the replica that answered does not have the entry yet")

// fetch asks any replica for the entries from seq on.
func (t *Transport) fetch(ctx context.Context, seq uint64, limit time.Duration) error {
	r := &t.reader
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	entries, err := t.get(ctx, seq)
	r.heard, r.behind = time.Now(), len(entries) > 0
	switch {
	case len(entries) > 0 && entries[0].seq == seq:
		for i := range entries {
			if entries[i].seq == seq+uint64(i) {
				r.fetched = append(r.fetched, entries[i])
			}
		}
		r.gaps = 0
		return nil
	case len(entries) == 0 && (err != nil || r.ahead.seq < seq):
		return err
	}
	if len(entries) > 0 {
		r.gaps++
	}
	if info, err := t.Log(ctx); err == nil && info.First > seq || r.gaps > maxGaps {
		r.gaps = 0
		return cluster.ErrGone
	}
	return errNotYet
}

func (t *Transport) get(ctx context.Context, seq uint64) (entries []numbered, err error) {
	answers, err := t.conn.SubscribeSync(t.conn.NewInbox())
	if err != nil {
		return nil, err
	}
	defer func() { _ = answers.Unsubscribe() }() // it fails only with the connection
	request := fmt.Appendf(nil, `{"seq":%d,"batch":%d,"max_bytes":%d}`, seq, fetchEntries, fetchBytes)
	if err := t.conn.PublishRequest("$JS.API.DIRECT.GET."+t.streamName(), answers.Subject, request); err != nil {
		return nil, err
	}
	for {
		m, err := answers.NextMsgWithContext(ctx)
		if err != nil {
			return entries, err
		}
		switch status := m.Header.Get("Status"); status {
		case "":
			entries = append(entries, number(m))
		case "204", "404": // the end of the batch, or none
			return entries, nil
		default:
			return entries, fmt.Errorf("NATS answered %s %s; the servers must be of version 2.11 or later", status, m.Header.Get("Description"))
		}
	}
}
