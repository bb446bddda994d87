package cluster

import (
	"context"
	"errors"
	"fmt"
)

// The first byte of a request is one of these kinds. The first byte of an answer is 0 for success, or 1 if the text of
// an error follows.
const (
	nameRequest     byte = 1
	snapshotRequest byte = 2
	hostRequest     byte = 3
)

// request sends an encoded request to a node, and returns the body of the answer.
func (n *Node) request(ctx context.Context, node string, request []byte) ([]byte, error) {
	switch answer, err := n.Transport.Request(ctx, node, request); {
	case err != nil:
		return nil, fmt.Errorf("node %s: %w", node, err)
	case len(answer) == 0 || answer[0] != 0:
		return nil, fmt.Errorf("node %s: %s", node, answer[min(len(answer), 1):])
	default:
		return answer[1:], nil
	}
}

// handleRequest returns the encoded answer to another node's request.
func (n *Node) handleRequest(request []byte) []byte {
	answer, err := []byte(nil), errors.New("the request is of a newer release")
	switch {
	case len(request) == 0:
	case request[0] == nameRequest:
		err = nil
	case request[0] == snapshotRequest:
		answer, err = n.serveSnapshot(request[1:])
	case request[0] == hostRequest:
		answer, err = n.host.HandleRequest(request[1:]), nil
	}
	if len(answer) >= MaxMessage {
		err = errors.New("the answer is too large")
	}
	if err != nil {
		return append([]byte{1}, err.Error()...)
	}
	return append([]byte{0}, answer...)
}

// nameTaken reports whether another node answers requests under this node's name. It must be called before this node
// serves requests itself.
func (n *Node) nameTaken() bool {
	ctx, cancel := n.withTimeout(n.ctx, 8)
	defer cancel()
	_, err := n.request(ctx, n.Name, []byte{nameRequest})
	return err == nil
}

// Request sends body to another node's Host.HandleRequest, and returns the answer. Both the request and the answer must
// be smaller than MaxMessage.
func (n *Node) Request(ctx context.Context, node string, body []byte) ([]byte, error) {
	if err := n.Ready(); err != nil {
		return nil, err
	}
	return n.request(ctx, node, append([]byte{hostRequest}, body...))
}
