package clientadmin

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/weirmq/weir/internal/adminapi"
)

// A connector has a session, and so is at the node that owns its client id. Any number of nodes may have it in their
// configuration, and those stand by.

// ErrConflict marks the error for a request that cannot be carried out in the present state.
var ErrConflict = errors.New("conflict")

type conflict string

func (e conflict) Error() string      { return string(e) }
func (conflict) Is(target error) bool { return target == ErrConflict }

// Conflict returns an ErrConflict with a text of its own.
func Conflict(format string, args ...any) error { return conflict(fmt.Sprintf(format, args...)) }

// NoConnector returns the ErrNotFound for a connector.
func NoConnector(name string) error {
	return notFound(fmt.Sprintf("there is no connector %.200q", name))
}

// NodeConnector is what one node knows of a connector.
type NodeConnector struct {
	adminapi.Connector
	// Owned is set if the node has the connector's session. Configured is set if the node wants to run the connector, and
	// Declared once it has stored its settings and filters.
	Owned, Configured, Declared bool
}

// ParkedChange asks for the parked messages with the numbers from First to Last to be retried, or else dropped.
type ParkedChange struct {
	First, Last uint64
	Retry       bool
}

// ParkedProgress is the result of one step of a ParkedChange. Rest is what remains, and is empty if First exceeds Last.
type ParkedProgress struct {
	Count int64
	Rest  ParkedChange
}

// LocalConnectors is the part of Local for connectors.
type LocalConnectors interface {
	// Connectors returns those that this node owns or has configured: all, or the one with the given name.
	Connectors(name string) []NodeConnector
	DeleteLocalConnector(ctx context.Context, name string) error
	LocalParked(ctx context.Context, name string, q adminapi.ParkedQuery) (adminapi.ParkedPage, error)
	ChangeLocalParked(ctx context.Context, name string, change ParkedChange) (ParkedProgress, error)
}

// surveyTimeout is how long a node may take to say which connectors it has.
const surveyTimeout = 2 * time.Second

// ConnectorsAt returns what another node knows of the connector with the given name, or of all if name is empty.
func (s Service) ConnectorsAt(ctx context.Context, node, name string) ([]NodeConnector, error) {
	ctx, cancel := context.WithTimeout(ctx, surveyTimeout)
	defer cancel()
	r, err := s.send(ctx, node, request{Verb: listConnectors, ID: name})
	return r.Connectors, err
}

// survey asks all nodes. unanswered is the error of a node that has not answered.
func (s Service) survey(ctx context.Context, name string) (found []NodeConnector, unanswered error) {
	found = s.Local.Connectors(name)
	nodes, unanswered := s.Peers.OtherNodes()
	for _, node := range nodes {
		more, err := s.ConnectorsAt(ctx, node, name)
		found, unanswered = append(found, more...), cmp.Or(unanswered, err)
	}
	return found, unanswered
}

// Connectors returns all connectors. It leaves out what only an unreachable node knows, so that it works during a failure.
func (s Service) Connectors(ctx context.Context) []adminapi.Connector {
	found, _ := s.survey(ctx, "")
	byName, configured := map[string]adminapi.Connector{}, map[string]bool{}
	for _, c := range found {
		if _, seen := byName[c.Name]; !seen || c.Owned {
			byName[c.Name] = c.Connector
		}
		configured[c.Name] = configured[c.Name] || c.Configured
	}
	list := []adminapi.Connector{}
	for _, name := range slices.Sorted(maps.Keys(byName)) {
		c := byName[name]
		if c.State == adminapi.ConnectorStopped && configured[name] { // another node is about to take it
			c.State = adminapi.ConnectorStarting
		}
		list = append(list, c)
	}
	return list
}

// CheckStopped returns nil if a connector exists, and no node has it in its configuration.
func (s Service) CheckStopped(ctx context.Context, name string) error {
	found, unanswered := s.survey(ctx, name)
	switch i := slices.IndexFunc(found, func(c NodeConnector) bool { return c.Configured }); {
	case i >= 0 && found[i].Node != "":
		return Conflict("node %s has the connector %q in its configuration; remove it there, and reload", found[i].Node, name)
	case i >= 0:
		return Conflict("the connector %q is in the configuration; remove it there, and reload", name)
	case unanswered == nil && len(found) == 0:
		return NoConnector(name)
	}
	return unanswered
}

// DeleteConnector deletes a stopped connector, with its backlog and its parked messages.
func (s Service) DeleteConnector(ctx context.Context, name string) error {
	if err := s.CheckStopped(ctx, name); err != nil {
		return err
	}
	_, err := s.atConnector(ctx, request{Verb: deleteConnector, ID: name})
	return err
}

// Parked returns a page of a connector's parked messages.
func (s Service) Parked(ctx context.Context, name string, q adminapi.ParkedQuery) (adminapi.ParkedPage, error) {
	r, err := s.atConnector(ctx, request{Verb: listParked, ID: name, Parked: q})
	return r.Parked, err
}

// ChangeParked retries or drops one parked message, or all that are parked now if number is 0. It returns how many it has
// dealt with, also with an error.
func (s Service) ChangeParked(ctx context.Context, name string, number uint64, retry bool) (count int64, err error) {
	change := ParkedChange{First: max(number, 1), Last: cmp.Or(number, math.MaxUint64), Retry: retry}
	for change.First <= change.Last {
		r, err := s.atConnector(ctx, request{Verb: changeParked, ID: name, Change: change})
		if err != nil {
			return count, err
		}
		count, change = count+r.Progress.Count, r.Progress.Rest
	}
	if number != 0 && count == 0 {
		return 0, notFound(fmt.Sprintf("the connector %q has no parked message %d", name, number))
	}
	return count, nil
}

// atConnector carries out a request at the node that has the connector.
func (s Service) atConnector(ctx context.Context, req request) (reply, error) {
	node, err := s.otherOwner(ctx, adminapi.ConnectorPrefix+req.ID)
	if err != nil {
		return reply{}, err
	}
	if node != "" {
		return s.send(ctx, node, req)
	}
	return s.carryOut(ctx, &req)
}
