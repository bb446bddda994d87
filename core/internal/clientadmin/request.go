package clientadmin

import (
	"bytes"
	"compress/flate"
	"context"
	"encoding/json"
	"errors"
	"io"
	"time"

	"github.com/weirmq/weir/internal/adminapi"
)

// Between nodes, a request is JSON, and a reply is JSON compressed with DEFLATE. Nodes of different releases exchange
// them during a rolling upgrade, so no field or verb may be renamed.

type verb string

const (
	listClients   verb = "list"
	showClient    verb = "show"
	kickClient    verb = "kick"
	deleteSession verb = "delete"

	listConnectors  verb = "connectors"
	deleteConnector verb = "delete connector"
	listParked      verb = "parked"
	changeParked    verb = "change parked"
)

type request struct {
	Verb verb
	// ID is a client id, or the name of a connector.
	ID     string
	Query  adminapi.ClientQuery
	Parked adminapi.ParkedQuery `json:",omitzero"`
	Change ParkedChange         `json:",omitzero"`
}

type reply struct {
	Page       adminapi.ClientPage
	Detail     adminapi.ClientDetail
	Connectors []NodeConnector     `json:",omitzero"`
	Parked     adminapi.ParkedPage `json:",omitzero"`
	Progress   ParkedProgress      `json:",omitzero"`

	Error              string
	NotFound, Conflict bool
}

const (
	requestTimeout = 10 * time.Second
	// maxReply bounds the size of a reply after decompression.
	maxReply = 256 << 20
)

func (s Service) send(ctx context.Context, node string, req request) (r reply, err error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	encoded, err := json.Marshal(req)
	if err == nil {
		encoded, err = s.Peers.Request(ctx, node, encoded)
	}
	if err == nil {
		err = json.NewDecoder(io.LimitReader(flate.NewReader(bytes.NewReader(encoded)), maxReply)).Decode(&r)
	}
	switch {
	case r.NotFound:
		err = notFound(r.Error)
	case r.Conflict:
		err = conflict(r.Error)
	case r.Error != "":
		err = errors.New(r.Error)
	}
	return r, err
}

// HandleRequest carries out another node's request, and returns the reply.
func (s Service) HandleRequest(encoded []byte) []byte {
	ctx, cancel := context.WithTimeout(context.Background(), requestTimeout)
	defer cancel()
	var req request
	var r reply
	err := json.Unmarshal(encoded, &req)
	if err == nil {
		r, err = s.carryOut(ctx, &req)
	}
	if err != nil {
		r.Error, r.NotFound, r.Conflict = err.Error(), errors.Is(err, ErrNotFound), errors.Is(err, ErrConflict)
	}
	// None of this can fail: the level is valid, the types have a JSON form, and the buffer is in memory.
	var out bytes.Buffer
	w, _ := flate.NewWriter(&out, flate.BestSpeed)
	_, _ = json.NewEncoder(w).Encode(r), w.Close()
	return out.Bytes()
}

// carryOut carries out a request at this node.
func (s Service) carryOut(ctx context.Context, req *request) (r reply, err error) {
	switch req.Verb {
	case listClients:
		req.Query.Limit = max(req.Query.Limit, 1)
		r.Page, err = s.Local.Clients(ctx, req.Query)
	case showClient:
		r.Detail, err = s.findLocal(ctx, req.ID)
	case kickClient:
		err = s.Local.KickLocal(ctx, req.ID)
	case deleteSession:
		err = s.Local.DeleteLocalSession(ctx, req.ID)
	case listConnectors:
		r.Connectors = s.Local.Connectors(req.ID)
	case deleteConnector:
		err = s.Local.DeleteLocalConnector(ctx, req.ID)
	case listParked:
		r.Parked, err = s.Local.LocalParked(ctx, req.ID, req.Parked)
	case changeParked:
		r.Progress, err = s.Local.ChangeLocalParked(ctx, req.ID, req.Change)
	default:
		err = errors.New("the request is of a newer release")
	}
	return r, err
}
