package cluster

import (
	"context"
	"errors"
	"fmt"
)

// The first byte of a request. That of an answer is 0, or 1 before the text of an error.
const (
	nameRequest     byte = 1
	snapshotRequest byte = 2
	hostRequest     byte = 3
)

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

func (n *Node) serve(request []byte) []byte {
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

// nameTaken asks, before this node listens, whether another answers to its name.
func (n *Node) nameTaken() bool {
	ctx, cancel := n.withTimeout(n.ctx, 8)
	defer cancel()
	_, err := n.request(ctx, n.Name, []byte{nameRequest})
	return err == nil
}

// Request puts a question to the host of another node. Neither that nor the answer may reach MaxMessage.
func (n *Node) Request(ctx context.Context, node string, question []byte) ([]byte, error) {
	if err := n.Ready(); err != nil {
		return nil, err
	}
	return n.request(ctx, node, append([]byte{hostRequest}, question...))
}
