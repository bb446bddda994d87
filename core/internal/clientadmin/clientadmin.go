// Package clientadmin carries out an operator's requests about clients and connectors, such as to list them or to delete
// their sessions. In a cluster it sends a request to the node that owns the client id, and merges the nodes' lists.
package clientadmin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/weirmq/weir/core/internal/adminwork"
	"github.com/weirmq/weir/internal/adminapi"
)

// ErrNotFound marks the error for a client id that is unknown, or not in the state that the request needs.
var ErrNotFound = errors.New("not found")

type notFound string

func (e notFound) Error() string      { return string(e) }
func (notFound) Is(target error) bool { return target == ErrNotFound }

// NotFound returns the ErrNotFound for a client id that lacks something, such as a "session".
func NotFound(what, id string) error {
	return notFound(fmt.Sprintf("the client id %.200q has no %s", id, what))
}

// Local is the broker in this process. Its methods see only the clients in its own memory.
type Local interface {
	// Clients takes its own steps of admin work.
	Clients(context.Context, adminapi.ClientQuery) (adminapi.ClientPage, error)
	Client(id string) (adminapi.ClientDetail, error)
	KickLocal(ctx context.Context, id string) error
	DeleteLocalSession(ctx context.Context, id string) error
	LocalConnectors
}

// Peers are the other nodes of the cluster. A single broker has none.
type Peers interface {
	// CatchUp returns once this node has applied everything that any node had acknowledged before the call.
	CatchUp(ctx context.Context) error
	// OtherOwner returns the node that owns a client id, or "" if this node does or none.
	OtherOwner(clientID string) string
	// OtherNodes returns the other active members. It fails if this node is not a member itself.
	OtherNodes() ([]string, error)
	// Request passes request to the HandleRequest of a node, and returns the result.
	Request(ctx context.Context, node string, request []byte) ([]byte, error)
}

// Service answers for the whole cluster, or for a single broker.
type Service struct {
	Local Local
	Peers Peers
}

// List returns a page of sessions, in the order of their client ids.
func (s Service) List(ctx context.Context, q adminapi.ClientQuery) (adminapi.ClientPage, error) {
	nodes, err := s.Peers.OtherNodes()
	if err != nil {
		return adminapi.ClientPage{}, err
	}
	page, err := s.Local.Clients(ctx, q)
	if err != nil {
		return page, err
	}
	more := page.Next != ""
	for _, node := range nodes {
		r, err := s.send(ctx, node, request{Verb: listClients, Query: q})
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

func (s Service) findLocal(ctx context.Context, id string) (found adminapi.ClientDetail, err error) {
	err = adminwork.Do(ctx, func() (err error) {
		found, err = s.Local.Client(id)
		return err
	})
	return found, err
}

// Find returns all that is known of a client id. If the id has no session, each node knows only what it has seen
// itself, and the most recent of those accounts is returned.
func (s Service) Find(ctx context.Context, id string) (adminapi.ClientDetail, error) {
	owner, err := s.otherOwner(ctx, id)
	if err != nil {
		return adminapi.ClientDetail{}, err
	}
	if owner != "" {
		r, err := s.send(ctx, owner, request{Verb: showClient, ID: id})
		return r.Detail, err
	}
	found, err := s.findLocal(ctx, id)
	if err == nil && found.State != adminapi.Gone {
		return found, nil
	}
	nodes, _ := s.Peers.OtherNodes() // without them, this node's account is still worth having
	for _, node := range nodes {
		r, missing := s.send(ctx, node, request{Verb: showClient, ID: id})
		if missing == nil && (err != nil || lastSeen(&r.Detail).After(lastSeen(&found))) {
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

// Kick ends a client's connection as a network failure would: its will is published, and a persistent session stays.
// It returns once the connection has released the session.
func (s Service) Kick(ctx context.Context, id string) error {
	return s.atOwner(ctx, request{Verb: kickClient, ID: id}, s.Local.KickLocal)
}

// DeleteSession ends a session, and its connection if it has one. A delayed will is published, as at the end of any
// session. It returns once that is on disk.
func (s Service) DeleteSession(ctx context.Context, id string) error {
	return s.atOwner(ctx, request{Verb: deleteSession, ID: id}, s.Local.DeleteLocalSession)
}

// atOwner sends req to the node that owns the client id. It calls local instead if no other node does.
func (s Service) atOwner(ctx context.Context, req request, local func(context.Context, string) error) error {
	owner, err := s.otherOwner(ctx, req.ID)
	if err != nil {
		return err
	}
	if owner == "" {
		return local(ctx, req.ID)
	}
	_, err = s.send(ctx, owner, req)
	return err
}

// otherOwner catches up first, since the client may have had its CONNACK from a node that is further along in the log.
func (s Service) otherOwner(ctx context.Context, id string) (string, error) {
	if err := s.Peers.CatchUp(ctx); err != nil {
		return "", err
	}
	return s.Peers.OtherOwner(id), nil
}
