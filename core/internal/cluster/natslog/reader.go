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
	// fetchEntries and fetchBytes limit one request for missed entries. maxLive limits the bytes of republished
	// entries that wait to be read.
	fetchEntries, fetchBytes = 1024, 8 << 20
	maxLive                  = 64 << 20
	// pollInterval is how long the reader waits for a republished entry before it asks whether it has missed one.
	pollInterval = 500 * time.Millisecond
	// fetchTimeout is the timeout of a request for missed entries. A poll has a shorter one, because republished
	// entries would have to wait while a replica hangs.
	fetchTimeout, pollTimeout = 2 * time.Second, 250 * time.Millisecond
	// maxGaps is how many answers may skip an entry before that entry counts as lost.
	maxGaps = 20
)

// reader merges two sources into the ordered log: the entries that the leader republishes as it commits them, and the
// entries that the reader fetches because it has missed them.
type reader struct {
	live         *nats.Subscription
	fetched      []logEntry
	ahead        logEntry  // the last republished entry; earlier ones may have to be fetched first
	behind       bool      // the log may have entries that this reader will not get by republishing
	lastActivity time.Time // when an entry last arrived, or the last fetch ended
	gaps         int
}

type logEntry struct {
	seq  uint64
	data []byte
}

func toLogEntry(m *nats.Msg) logEntry {
	seq, _ := strconv.ParseUint(m.Header.Get(nats.JSSequence), 10, 64)
	return logEntry{seq, m.Data}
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
			r.fetched[0], r.fetched = (logEntry{}), r.fetched[1:]
			if e.seq == seq {
				return e.data, nil
			}
		}
		if r.ahead.seq == seq {
			return r.ahead.data, nil
		}
		var err error
		switch {
		case r.behind || r.ahead.seq > seq:
			err = t.fetch(context.WithoutCancel(ctx), seq, fetchTimeout)
		case time.Since(r.lastActivity) >= pollInterval:
			err = t.fetch(context.WithoutCancel(ctx), seq, pollTimeout)
		default:
			err = r.next(ctx)
		}
		if err != nil {
			return nil, err
		}
	}
}

// next waits for a republished entry, but only until the next poll is due.
func (r *reader) next(ctx context.Context) error {
	poll, cancel := context.WithDeadline(ctx, r.lastActivity.Add(pollInterval))
	defer cancel()
	switch m, err := r.live.NextMsgWithContext(poll); {
	case err == nil:
		r.ahead, r.lastActivity = toLogEntry(m), time.Now()
	case errors.Is(err, nats.ErrSlowConsumer):
		r.behind = true
	case !errors.Is(err, context.DeadlineExceeded) || ctx.Err() != nil:
		return err
	}
	return nil
}

var errNotYet = errors.New("the replica that answered does not have the entry yet")

// fetch requests the entries from seq on. Any replica of the stream may answer.
func (t *Transport) fetch(ctx context.Context, seq uint64, limit time.Duration) error {
	r := &t.reader
	ctx, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	entries, err := t.get(ctx, seq)
	r.lastActivity, r.behind = time.Now(), len(entries) > 0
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
		return cluster.ErrTrimmed
	}
	return errNotYet
}

func (t *Transport) get(ctx context.Context, seq uint64) (entries []logEntry, err error) {
	answers, err := t.conn.SubscribeSync(t.conn.NewInbox())
	if err != nil {
		return nil, err
	}
	defer func() { _ = answers.Unsubscribe() }() // it fails only if the connection has failed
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
			entries = append(entries, toLogEntry(m))
		case "204", "404": // the end of the batch, or no such entry
			return entries, nil
		default:
			return entries, fmt.Errorf("NATS answered %s %s; the servers must be of version 2.11 or later", status, m.Header.Get("Description"))
		}
	}
}
