package broker

import (
	"github.com/weirmq/weir/core/internal/sharedsub"
	"github.com/weirmq/weir/core/internal/store"
)

// clientExtra holds the fields that few clients need. It is allocated at the first use, so that client stays small.
type clientExtra struct {
	shared sharedsub.Client // the client's state in shared subscriptions
	// subscribing is set between two parts of a SUBSCRIBE, and holds back all deliveries. The client's mutex guards it.
	subscribing bool
	consumer    *consumerState // nil unless the client is a durable consumer; the client's mutex guards it
	idBlocks    int            // see quota_packet_ids.go; the client's mutex guards it

	// The shard's lock guards willCheck, willLookup and closeWaiters.
	willCheck  *willCheck
	willLookup *willLookup
	// closeWaiters are woken when the client's connection has ended.
	closeWaiters []store.Waiter
}

// ensureExtra returns the client's extra fields, and allocates them at the first use. It needs no lock.
func (cl *client) ensureExtra() *clientExtra {
	if cl.extra.Load() == nil {
		cl.extra.CompareAndSwap(nil, &clientExtra{
			shared: sharedsub.Client{ID: cl.id, Queue: cl.queue, Mutex: &cl.mu, Session: &cl.session, Host: cl},
		})
	}
	return cl.extra.Load()
}

// willCheck returns the authorization of the client's will, or nil if none has been started. It needs the shard's lock.
func (cl *client) willCheck() *willCheck {
	if extra := cl.extra.Load(); extra != nil {
		return extra.willCheck
	}
	return nil
}

func (cl *client) dropWillCheck() {
	if extra := cl.extra.Load(); extra != nil {
		extra.willCheck = nil
	}
}

// notifyOnClose arranges for w to be woken when the client's connection has ended. It needs the shard's lock.
func (cl *client) notifyOnClose(w store.Waiter) {
	extra := cl.ensureExtra()
	extra.closeWaiters = append(extra.closeWaiters, w)
}
