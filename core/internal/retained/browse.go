package retained

import (
	"context"
	"math"
	"strings"

	"github.com/weirmq/weir/core/internal/adminwork"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
)

const (
	// readSize is how many bytes are read from the store at a time.
	readSize = 256 << 10
	// maxPageBytes bounds the size of one page, and maxReads the work for it.
	maxPageBytes = 8 << 20
	maxReads     = 256
	// maxTreeWork bounds the work for a page of the tree, in bytes that are read. Each topic counts for topicWork more.
	maxTreeWork = 64 << 20
	topicWork   = 4 << 10
	// treePayload is how many bytes of a payload a page of the tree shows.
	treePayload = 256
)

// Read returns some of the retained messages that match filter, from the topic from on. next is where to go on,
// or "" at the end. It is one step of admin work.
func Read(ctx context.Context, st *store.Store, filter, from string) (messages []*store.Message, next string, err error) {
	err = adminwork.Do(ctx, func() (err error) {
		messages, next, err = st.ReadRetained(store.RetainedQuery{Filter: filter, From: from, RetainSeq: math.MaxUint64}, readSize)
		return err
	})
	return messages, next, err
}

// List returns a page of retained messages.
func List(ctx context.Context, st *store.Store, q adminapi.RetainedQuery, now store.Time) (adminapi.RetainedPage, error) {
	page := adminapi.RetainedPage{Messages: []adminapi.Retained{}, Next: q.From}
	size := 0
	for range maxReads {
		messages, next, err := Read(ctx, st, q.Filter, page.Next)
		if err != nil {
			return page, err
		}
		for _, m := range messages {
			if len(page.Messages) == q.Limit || size >= maxPageBytes {
				page.Next = string(m.Topic)
				return page, nil
			}
			if !m.Expired(now) {
				page.Messages = append(page.Messages, describe(m, q.MaxPayload))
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

func describe(m *store.Message, maxPayload int) adminapi.Retained {
	contentType, _ := m.Properties.Get(mqtt.ContentType)
	return adminapi.Retained{
		Topic: string(m.Topic), QoS: uint8(m.QoS), Payload: adminapi.NewPayload(m.Payload, maxPayload),
		ContentType: string(contentType.Value), ExpiresAt: m.ExpiresAt.UTC(),
		ID: m.ID.String(), ReceivedAt: m.ReceivedAt.UTC(), Publisher: m.Publisher,
	}
}

// Tree returns a page of one level of the retained topics. It is one step of admin work.
func Tree(ctx context.Context, st *store.Store, q adminapi.TreeQuery, now store.Time) (adminapi.TreePage, error) {
	page, size, work := adminapi.TreePage{Entries: []adminapi.TreeEntry{}}, 0, 0
	visit := func(name string, m *store.Message) bool {
		switch level := name[len(q.Prefix):]; {
		case len(page.Entries) == q.Limit || size >= maxPageBytes || work >= maxTreeWork:
			page.Next = name
			return false
		case m == nil:
			page.Entries = append(page.Entries, adminapi.TreeEntry{Level: strings.TrimSuffix(level, "/"), Prefix: name})
		case !m.Expired(now):
			page.Entries = append(page.Entries, adminapi.TreeEntry{Level: level, Message: new(describe(m, treePayload))})
		}
		size, work = size+2*len(name), work+topicWork
		if m != nil {
			work += len(m.Payload)
		}
		return true
	}
	err := adminwork.Do(ctx, func() error { return st.Browse(q.Prefix, q.From, visit) })
	return page, err
}
