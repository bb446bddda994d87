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
)

// router is the scratch space for routing one message at a time. Each event loop has one.
type router struct {
	routing.Matcher[client, sharedsub.Group]
	batch fanoutBatch
	// unwrittenOutput is how many bytes have gone to outputs since the loop last stopped to write them.
	unwrittenOutput int
	relay           cluster.RelayScratch
}

func newRouter() router {
	return router{Matcher: routing.NewMatcher[client, sharedsub.Group](func(cl *client) string { return cl.id })}
}

// match finds the recipients of m, for which Find has been called, and reports whether m is to be stored for any.
func (r *router) match(m *store.Message, publisher string) (stored bool) {
	r.Match(m, publisher)
	if m.QoS == 0 {
		return false
	}
	for i := range r.Recipients {
		if to := &r.Recipients[i]; to.QoS > 0 {
			to.Queue = storageQueue(to.Subscription)
			stored = stored || to.Queue != 0
		}
	}
	return stored
}

// storageQueue returns the queue in which the subscriber's QoS 1 and 2 messages are stored, or 0 if they are not.
func storageQueue(s *subscription) store.QueueID {
	if s.Group != nil {
		return s.Group.StorageQueue()
	}
	return s.Session.queue
}
