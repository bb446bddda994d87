package broker

import (
	"context"
	"errors"

	"github.com/weirmq/weir/core/internal/clientadmin"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/internal/adminapi"
)

// The broker reaches the cluster through the two interfaces in this file. A single broker has the trivial form of
// each, and a node the form in cluster_owner.go and cluster_replication.go. Only the steps that every message takes
// test Broker.node themselves: mustWait, needsJournal, routeAndAck and route.

// sessionOwner decides which node may have a client id, and so its session, in memory.
type sessionOwner interface {
	// holdConnect reports whether a CONNECT cannot go on now. It has then ended the connection, or will wake it.
	holdConnect(c *conn) bool
	// findSession describes the persistent session that the cluster has stored for a client id, at any node.
	findSession(clientID string) storedSession

	// The methods below need the shard's lock.

	// acquire reports whether this node has the client id of a CONNECT. If not, it asks for the id, and the connection
	// is woken when that may have changed.
	acquire(c *conn, sh *shard) bool
	// acquired is called once the connection has taken the session.
	acquired(c *conn, sh *shard)
	// disconnected is called when a connection has released its session, though its socket is still open.
	disconnected(c *conn)
	// release is called when a client has been removed from the registry.
	release(sh *shard, clientID string)

	// closed is called when any connection's socket has closed. It needs no lock.
	closed(c *conn)
}

// storedSession is what all nodes know of a persistent session.
type storedSession struct {
	exists, atOtherNode bool
	username            string
	weight              int64 // see client.weight
}

// replication commits the journal, and keeps other nodes informed.
type replication interface {
	clientadmin.Peers

	start()
	// tick is called once a second.
	tick(now instant)
	close()

	// ready returns why the node is not serving, or nil.
	ready() error
	// diskFull reports whether a disk that would have to store a message is too full.
	diskFull() bool
	nodeName() string
	status() *adminapi.Cluster

	// countInterest adds (+1) or removes (-1) a subscription that is not a shared one.
	countInterest(filter string, change int)
	// subscribed returns the LSN that a SUBACK or UNSUBACK must wait for. lsn covers the packet's own records.
	subscribed(c *conn, lsn store.LSN) store.LSN
	// othersRetain reports whether retained messages may be on their way that this broker has not seen yet.
	othersRetain() bool
	// nextRetainSeq returns the RetainSeq for a record that changes a retained message. It needs the retained lock.
	nextRetainSeq() uint64
}

// standalone implements both interfaces for a single broker.
type standalone struct{ b *Broker }

func (standalone) holdConnect(*conn) bool           { return false }
func (standalone) findSession(string) storedSession { return storedSession{} }
func (standalone) acquire(*conn, *shard) bool       { return true }
func (standalone) acquired(*conn, *shard)           {}
func (standalone) disconnected(*conn)               {}
func (standalone) release(*shard, string)           {}
func (standalone) closed(*conn)                     {}

func (s standalone) start()                                    { s.b.store.Start() }
func (standalone) tick(instant)                                {}
func (standalone) close()                                      {}
func (standalone) ready() error                                { return nil }
func (s standalone) diskFull() bool                            { return s.b.store.DiskFull() }
func (standalone) nodeName() string                            { return "" }
func (standalone) status() *adminapi.Cluster                   { return nil }
func (standalone) countInterest(string, int)                   {}
func (standalone) subscribed(_ *conn, lsn store.LSN) store.LSN { return lsn }
func (standalone) othersRetain() bool                          { return false }
func (s standalone) nextRetainSeq() uint64                     { return s.b.retained.NextSeq() }

func (standalone) CatchUp(context.Context) error { return nil }
func (standalone) OtherOwner(string) string      { return "" }
func (standalone) OtherNodes() ([]string, error) { return nil, nil }

func (standalone) Request(context.Context, string, []byte) ([]byte, error) {
	return nil, errors.New("a single broker has no other nodes")
}
