package broker

import (
	"context"
	"math"
	"strings"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
)

// An operator's view of the retained messages.

const (
	// retainedRead is how many bytes are read at a time, and maxRetainedPage how many make a page.
	retainedRead    = 256 << 10
	maxRetainedPage = 8 << 20
	// maxRetainedReads bounds the work of one page.
	maxRetainedReads = 256
	treePayload      = 256
)

func (b *Broker) readRetained(filter, from string) ([]*store.Message, string, error) {
	return b.store.ReadRetained(store.RetainedQuery{Filter: filter, From: from, RetainSeq: math.MaxUint64}, retainedRead)
}

// Retained returns a page of retained messages.
func (b *Broker) Retained(ctx context.Context, q adminapi.RetainedQuery) (adminapi.RetainedPage, error) {
	page := adminapi.RetainedPage{Messages: []adminapi.Retained{}, Next: q.From}
	if err := b.catchUp(ctx); err != nil {
		return page, err
	}
	now, size := b.now().wall, 0
	for range maxRetainedReads {
		messages, next, err := b.readRetained(q.Filter, page.Next)
		if err != nil {
			return page, err
		}
		for _, m := range messages {
			if len(page.Messages) == q.Limit || size >= maxRetainedPage {
				page.Next = string(m.Topic)
				return page, nil
			}
			if !m.Expired(now) {
				page.Messages = append(page.Messages, showRetained(m, q.MaxPayload))
				size += len(m.Topic) + min(len(m.Payload), q.MaxPayload)
			}
		}
		page.Next = next
		if next == "" {
			break
		}
	}
	return page, nil
}

func showRetained(m *store.Message, maxPayload int) adminapi.Retained {
	contentType, _ := m.Properties.Get(mqtt.ContentType)
	return adminapi.Retained{
		Topic: string(m.Topic), QoS: uint8(m.QoS), Payload: adminapi.NewPayload(m.Payload, maxPayload),
		ContentType: string(contentType.Value), ExpiresAt: timeOf(m.ExpiresAt),
	}
}

// RetainedTree returns a page of one level of the retained topics.
func (b *Broker) RetainedTree(ctx context.Context, q adminapi.TreeQuery) (adminapi.TreePage, error) {
	page, now, size := adminapi.TreePage{Entries: []adminapi.TreeEntry{}}, b.now().wall, 0
	if err := b.catchUp(ctx); err != nil {
		return page, err
	}
	err := b.store.Browse(q.Prefix, q.From, func(name string, m *store.Message) bool {
		switch level := name[len(q.Prefix):]; {
		case len(page.Entries) == q.Limit || size >= maxRetainedPage:
			page.Next = name
			return false
		case m == nil:
			page.Entries = append(page.Entries, adminapi.TreeEntry{Level: strings.TrimSuffix(level, "/"), Prefix: name})
		case !m.Expired(now):
			page.Entries = append(page.Entries, adminapi.TreeEntry{Level: level, Message: new(showRetained(m, treePayload))})
		}
		size += 2 * len(name)
		return true
	})
	return page, err
}

// DeleteRetained deletes the retained messages that match a filter, and returns how many are gone
// from the disk. Subscribers are not told.
func (b *Broker) DeleteRetained(ctx context.Context, filter string) (deleted int, err error) {
	if err := b.catchUp(ctx); err != nil {
		return 0, err
	}
	for from := ""; ; {
		if b.suspended.Load() {
			return deleted, errOutOfCluster
		}
		messages, next, err := b.readRetained(filter, from)
		if err == nil {
			err = b.awaitDurable(ctx, b.unretain(messages))
		}
		if err != nil {
			return deleted, err
		}
		deleted, from = deleted+len(messages), next
		if next == "" {
			return deleted, nil
		}
		if err := ctx.Err(); err != nil {
			return deleted, err
		}
	}
}

func (b *Broker) unretain(messages []*store.Message) store.LSN {
	if len(messages) == 0 {
		return 0
	}
	b.retainMu.Lock()
	defer b.retainMu.Unlock()
	records := make([]store.Record, len(messages))
	for i, m := range messages {
		messages[i] = (&store.Message{Topic: m.Topic}).Keep()
		records[i] = &store.Publish{Message: messages[i], RetainSeq: b.retainStamp + 1}
		if b.node == nil { // a cluster's journal gives the stamps
			b.retainStamp++
		}
	}
	lsn, now := b.store.Append(records...), b.now().wall
	for _, m := range messages {
		b.noteRetained(m, lsn, now)
	}
	return lsn
}
