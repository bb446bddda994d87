package broker

import (
	"bytes"
	"cmp"
	"compress/flate"
	"context"
	"encoding/json"
	"errors"
	"io"
	"slices"
	"time"

	"github.com/weirmq/weir/internal/adminapi"
)

// In a cluster, an operator's request about a client goes to the node that holds its id.

type verb string

const (
	listClients   verb = "list"
	showClient    verb = "show"
	kickClient    verb = "kick"
	deleteSession verb = "delete"
)

type question struct {
	Verb  verb
	ID    string
	Query adminapi.ClientQuery
}

type reply struct {
	Page     adminapi.ClientPage
	Detail   adminapi.ClientDetail
	Error    string
	NotFound bool
}

const (
	askTime = 10 * time.Second
	// maxReply bounds what a reply may inflate to.
	maxReply = 256 << 20
)

// holderOf returns the other node that holds a client id, or "". It catches up first, since the client
// may have had its CONNACK from a node that is further along in the journal.
func (b *Broker) holderOf(ctx context.Context, id string) (string, error) {
	if err := b.catchUp(ctx); err != nil || b.node == nil {
		return "", err
	}
	if holder, _ := b.node.Owner(id); holder.Node != b.node.Name {
		return holder.Node, nil
	}
	return "", nil
}

// atHolder has an order carried out by the node that holds the client's id.
func (b *Broker) atHolder(ctx context.Context, q question, here func(context.Context, string) error) error {
	node, err := b.holderOf(ctx, q.ID)
	if err != nil {
		return err
	}
	if node == "" {
		return here(ctx, q.ID)
	}
	_, err = b.askNode(ctx, node, q)
	return err
}

func (b *Broker) otherNodes() (names []string) {
	if b.node != nil {
		for _, m := range b.node.Status().Members {
			if m.Active && m.Name != b.node.Name {
				names = append(names, m.Name)
			}
		}
	}
	return names
}

func (b *Broker) askNode(ctx context.Context, node string, q question) (r reply, err error) {
	ctx, cancel := context.WithTimeout(ctx, askTime)
	defer cancel()
	encoded, err := json.Marshal(q)
	if err == nil {
		encoded, err = b.node.Request(ctx, node, encoded)
	}
	if err == nil {
		err = json.NewDecoder(io.LimitReader(flate.NewReader(bytes.NewReader(encoded)), maxReply)).Decode(&r)
	}
	switch {
	case r.NotFound:
		err = notFound(r.Error)
	case r.Error != "":
		err = errors.New(r.Error)
	}
	return r, err
}

func (b *Broker) answerNode(encoded []byte) []byte {
	ctx, cancel := context.WithTimeout(context.Background(), askTime)
	defer cancel()
	var q question
	var r reply
	err := json.Unmarshal(encoded, &q)
	switch q.Verb {
	case listClients:
		q.Query.Limit = max(q.Query.Limit, 1)
		r.Page = b.Clients(q.Query)
	case showClient:
		r.Detail, err = b.Client(q.ID)
	case kickClient:
		err = b.kickHere(ctx, q.ID)
	case deleteSession:
		err = b.deleteSessionHere(ctx, q.ID)
	default:
		err = cmp.Or(err, errors.New("the request is of a newer release"))
	}
	if err != nil {
		r.Error, r.NotFound = err.Error(), errors.Is(err, ErrNotFound)
	}
	// None of this can fail: the level is valid, the types have a JSON form, and the buffer is in memory.
	var out bytes.Buffer
	w, _ := flate.NewWriter(&out, flate.BestSpeed)
	_, _ = json.NewEncoder(w).Encode(r), w.Close()
	return out.Bytes()
}

// AllClients is Clients for the whole cluster.
func (b *Broker) AllClients(ctx context.Context, q adminapi.ClientQuery) (adminapi.ClientPage, error) {
	if b.suspended.Load() {
		return adminapi.ClientPage{}, errOutOfCluster
	}
	page := b.Clients(q)
	more := page.Next != ""
	for _, node := range b.otherNodes() {
		r, err := b.askNode(ctx, node, question{Verb: listClients, Query: q})
		if err != nil {
			return page, err
		}
		page.Clients, more = append(page.Clients, r.Page.Clients...), more || r.Page.Next != ""
	}
	slices.SortFunc(page.Clients, func(a, b adminapi.Client) int { return cmp.Compare(a.ID, b.ID) })
	if len(page.Clients) > q.Limit || more && len(page.Clients) > 0 {
		page.Clients = page.Clients[:min(q.Limit, len(page.Clients))]
		page.Next = page.Clients[len(page.Clients)-1].ID
	}
	return page, nil
}

// FindClient is Client for the whole cluster. Of a client that is gone, each node knows what it has seen itself.
func (b *Broker) FindClient(ctx context.Context, id string) (adminapi.ClientDetail, error) {
	node, err := b.holderOf(ctx, id)
	if err != nil {
		return adminapi.ClientDetail{}, err
	}
	if node != "" {
		r, err := b.askNode(ctx, node, question{Verb: showClient, ID: id})
		return r.Detail, err
	}
	found, err := b.Client(id)
	if err == nil && found.State != adminapi.Gone {
		return found, nil
	}
	for _, node := range b.otherNodes() {
		if r, missing := b.askNode(ctx, node, question{Verb: showClient, ID: id}); missing == nil && (err != nil || lastSeen(&r.Detail).After(lastSeen(&found))) {
			found, err = r.Detail, nil
		}
	}
	return found, err
}

func lastSeen(d *adminapi.ClientDetail) (at time.Time) {
	for _, event := range []*adminapi.Departure{d.LastDisconnect, d.LastRefusal, d.LastSessionEnd} {
		if event != nil && event.Time.After(at) {
			at = event.Time
		}
	}
	return at
}

// Cluster returns nil for a single broker.
func (b *Broker) Cluster() *adminapi.Cluster {
	if b.node == nil {
		return nil
	}
	s := b.node.Status()
	c := &adminapi.Cluster{Node: s.Node, Leader: s.Leader, JournalBytes: int64(s.Bytes), Copies: []adminapi.JournalCopy{}}
	for _, kept := range s.Copies {
		c.Copies = append(c.Copies, adminapi.JournalCopy(kept))
	}
	for _, m := range s.Members {
		state := adminapi.MemberAway
		switch {
		case m.Active && m.Heard:
			state = adminapi.MemberServing
		case m.Active:
			state = adminapi.MemberSilent
		case m.Heard:
			state = adminapi.MemberJoining
		}
		c.Members = append(c.Members, adminapi.Member{Name: m.Name, State: state, Lag: int64(m.Lag)})
	}
	return c
}

func (b *Broker) nodeName() string {
	if b.node == nil {
		return ""
	}
	return b.node.Name
}
