package broker

import (
	"github.com/weirmq/weir/core/internal/sharedsub"
	"github.com/weirmq/weir/core/internal/store"
)

// clientExtra holds the fields that few clients need.
type clientExtra struct {
	shared sharedsub.Client

	// The shard's lock guards these.
	willCheck *willCheck
	// closeWaiters are woken when the client's connection has ended.
	closeWaiters []store.Waiter
}

// ensureExtra takes no lock.
func (cl *client) ensureExtra() *clientExtra {
	if cl.extra.Load() == nil {
		cl.extra.CompareAndSwap(nil, &clientExtra{
			shared: sharedsub.Client{ID: cl.id, Queue: cl.queue, Mutex: &cl.mu, Session: &cl.session, Host: cl},
		})
	}
	return cl.extra.Load()
}

func (cl *client) willCheck() *willCheck {
	if a := cl.extra.Load(); a != nil {
		return a.willCheck
	}
	return nil
}

func (cl *client) dropWillCheck() {
	if a := cl.extra.Load(); a != nil {
		a.willCheck = nil
	}
}

// notifyOnClose has w woken when the client's connection has ended. It needs the shard's lock.
func (cl *client) notifyOnClose(w store.Waiter) {
	a := cl.ensureExtra()
	a.closeWaiters = append(a.closeWaiters, w)
}
