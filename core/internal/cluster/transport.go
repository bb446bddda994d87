package cluster

import (
	"context"
	"errors"
)

// MaxMessage is the size of the largest entry or message that a Transport is given. It is below the default limit of
// NATS.
const MaxMessage = 768 << 10

// Transport provides the replicated log, and carries messages between nodes. Consensus on the log is the transport's
// job.
type Transport interface {
	// Open waits until the log exists, and returns the log's identity. It creates the log only if mayCreate is set.
	// Until Open returns, only Close, Fault and Repair are called. A *Fatal error is permanent.
	Open(ctx context.Context, mayCreate bool) (id string, err error)
	// Append adds an entry to the log, and returns nil once the entry is committed. After an error, the entry may or
	// may not have been committed.
	Append(ctx context.Context, entry []byte) error
	// Read waits until the entry at seq is committed, and returns it. If the entry has been trimmed, it returns
	// ErrTrimmed. Only one goroutine calls Read.
	Read(ctx context.Context, seq uint64) ([]byte, error)
	// Log returns the state of the log, as reported by a leader that has just heard from a majority.
	Log(ctx context.Context) (LogInfo, error)
	// LocalCopy returns the sequence number of the last entry in this node's own copy of the log, and whether the node
	// has a copy.
	LocalCopy() (seq uint64, hasCopy bool)
	// Trim deletes the entries before seq.
	Trim(ctx context.Context, seq uint64) error
	// Fault returns why this node's own copy of the log has stopped, or nil. Unless the error is a *Fatal, Repair may
	// be able to restart the copy. One goroutine calls both methods, even before Open has returned.
	Fault() error
	Repair() error

	// Listen calls receive for each message that is sent to a name, one at a time, until Close.
	Listen(name string, receive func(message []byte)) error
	// Send sends a message to the listeners of a name. A lost message is not sent again, but the messages from one
	// sender that do arrive are in order.
	Send(name string, message []byte)
	// Serve answers the requests that are sent to a name. Each request is handled on its own goroutine.
	Serve(name string, answer func(request []byte) []byte) error
	// Request sends a request to the node that serves a name, and waits for the answer.
	Request(ctx context.Context, name string, request []byte) ([]byte, error)

	// Close ends the transport. After an error, calls that are under way may never return.
	Close() error
}

// LogInfo is the state of the log.
type LogInfo struct {
	// First and Last are sequence numbers. An empty log's First is its Last plus one.
	First, Last uint64
	// Bytes is the size of the log, and Limit is the size at which the log accepts no more entries.
	Bytes, Limit uint64
	Leader       string
	// Copies lists the servers that have a copy of the log, sorted by name, as the leader sees them.
	Copies []Copy
	// Behind says that this node has a copy of the log, but that the copy is not current yet.
	Behind bool
}

// Copy is one server's copy of the log. Current says that the copy is up to date, so that it could replace another copy
// that fails.
type Copy struct {
	Server  string
	Current bool
}

var (
	// ErrTrimmed is returned by Read for an entry that has been deleted from the log.
	ErrTrimmed = errors.New("the journal no longer has the entry")
	// ErrUnreachable is returned by Request if no node serves the name.
	ErrUnreachable = errors.New("the node cannot be reached")
)

// Fatal is a permanent error, which only an operator can fix.
type Fatal struct{ Reason string }

func (f *Fatal) Error() string { return f.Reason }
