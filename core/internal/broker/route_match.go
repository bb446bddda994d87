package broker

import (
	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/routing"
	"github.com/weirmq/weir/core/internal/sharedsub"
	"github.com/weirmq/weir/core/internal/store"
)

// The fields of Broker and client spell these types out, since the type checker cannot follow an alias through a cycle.
type (
	// subscription is a value in the broker's topic index.
	subscription = routing.Subscription[client, sharedsub.Group]
	// recipient is a client or a group that a message goes to.
	recipient = routing.Recipient[client, sharedsub.Group]
	// longSearch is a search of the broker's topic index that is done in parts.
	longSearch = routing.LongSearch[client, sharedsub.Group]
)

// router is the scratch space for routing one message at a time. Each event loop has one.
type router struct {
	routing.Matcher[client, sharedsub.Group]
	batch fanoutBatch
	ids   store.IDBlock
	// early lists the sessions whose early messages are not in the journal yet. earlyLSN covers the others.
	early    []earlySession
	earlyLSN store.LSN
	// unwrittenOutput is how many bytes have gone to outputs since the loop last stopped to write them.
	unwrittenOutput int
	// work estimates what the loop has done since it last read the clock; see workPerCheck.
	work int

	// These two are used only in a cluster.
	relay    cluster.RelayScratch
	admitter *clusterAdmitter
}

func newRouter() router {
	return router{Matcher: routing.NewMatcher[client, sharedsub.Group](func(cl *client) string { return cl.id })}
}

// storageQueue returns the queue in which the subscriber's QoS 1 and 2 messages are stored, or 0 if they are not.
func storageQueue(s *subscription) store.QueueID {
	if s.Group != nil {
		return s.Group.StorageQueue()
	}
	return s.Session.queue
}

// mayAwaitCommit reports whether earlier messages for the subscriber may be waiting for a commit. That is so for a group even after
// its last persistent member has left.
func mayAwaitCommit(s *subscription) bool {
	if s.Group != nil {
		return s.Group.HasStored()
	}
	return s.Session.queue != 0
}
