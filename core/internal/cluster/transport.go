package cluster

import (
	"context"
	"errors"
)

// MaxMessage is the most that a Transport is given at once. It leaves room below the default limit of NATS.
const MaxMessage = 768 << 10

// Transport is the replicated log and the messages between nodes. It does the consensus.
type Transport interface {
	// Open waits until the log is there, creating it if it may, and returns its identity. Until then
	// no other method but Close is called. A *Fatal error will not go away by itself.
	Open(ctx context.Context, mayCreate bool) (id string, err error)
	// Append returns nil once the entry is committed. After an error, it may be committed or not.
	Append(ctx context.Context, entry []byte) error
	// Read waits for the committed entry with a sequence number. One goroutine calls it.
	Read(ctx context.Context, seq uint64) ([]byte, error)
	// Log describes the log, as a leader does that has just heard from a majority.
	Log(ctx context.Context) (LogInfo, error)
	// LocalCopy returns the last entry in this node's own copy of the log, if it keeps one.
	LocalCopy() (seq uint64, keeps bool)
	// Trim deletes the entries before seq.
	Trim(ctx context.Context, seq uint64) error
	// Fault returns why this node's own copy of the log has stopped, or nil. Unless that is a *Fatal, Repair
	// may start it again. One goroutine calls both, also before Open has returned.
	Fault() error
	Repair() error

	// Listen passes on the messages that are sent to a name, one at a time, until Close.
	// What is lost on the way is not sent again, but the rest keeps the order of its sender.
	Listen(name string, receive func(message []byte)) error
	Send(name string, message []byte)
	// Serve answers the requests for a name, each on a goroutine of its own.
	Serve(name string, answer func(request []byte) []byte) error
	Request(ctx context.Context, name string, request []byte) ([]byte, error)

	Close()
}

// LogInfo is the state of the log.
type LogInfo struct {
	// First and Last are sequence numbers. An empty log's First is its Last plus one.
	First, Last uint64
	// Limit is the size at which the log takes no more.
	Bytes, Limit uint64
	Leader       string
	// Copies are the servers that keep the log, by name, as the leader sees them.
	Copies []Copy
	// Behind says that this node keeps a copy of the log, which could not stand in for another yet.
	Behind bool
}

// Copy is one server's copy of the log. A current one could stand in for another.
type Copy struct {
	Server  string
	Current bool
}

var (
	// ErrTrimmed is for an entry that the log no longer has.
	ErrTrimmed = errors.New("the journal no longer has the entry")
	// ErrUnreachable is for a request to a name that nobody serves.
	ErrUnreachable = errors.New("the node cannot be reached")
)

// Fatal is an error that only an operator can put right.
type Fatal struct{ Reason string }

func (f *Fatal) Error() string { return f.Reason }
