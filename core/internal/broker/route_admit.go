package broker

import (
	"slices"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/routing"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/sdk/go/hook"
)

// admission is the decision on one message. The zero value lets it go to all recipients, in memory.
type admission struct {
	// refused is set if the publisher is refused, with the cause in refusal. Nobody gets the message then.
	refused bool
	refusal incident.Kind
	// stored is set if a recipient's Queue is.
	stored bool
	// denied is set if the receive hooks have left out a recipient.
	denied bool
	// retain is set if the message is to become its topic's retained message.
	retain bool
}

func (a *admission) deletesRetained(m *store.Message) bool { return a.retain && len(m.Payload) == 0 }

// subscribers is how admit sees sessions of type S and groups of type G. A single broker has them in its memory, and
// a node of a cluster looks at the directory.
type subscribers[S, G any] interface {
	// setQueues sets the Queue of each session that would store a QoS 1 or 2 message, and of each group where that is
	// known. It reports whether the message would be stored for any recipient.
	setQueues(recipients []routing.Recipient[S, G]) (stored bool)
	// storeQoS0 takes the place of setQueues for a QoS 0 message, which only bridges and durable consumers may store. Such a
	// message cannot be refused, so it is not stored where a disk or a backlog is too full.
	storeQoS0(recipients []routing.Recipient[S, G], m *store.Message) (stored bool)
	// traceRoute tells the traces about the recipients.
	traceRoute(recipients []routing.Recipient[S, G], m *store.Message, from origin)
	// denies reports whether the receive hooks deny m to a session, and accounts for that. It does not wait: without
	// a verdict the message is stored, and authorized when it is sent.
	denies(s *S, m *store.Message) bool
	backlogFull(to *routing.Recipient[S, G]) bool
	// journalsAll reports whether every QoS 1 and 2 message takes room on disk, even one that no recipient stores.
	journalsAll() bool
}

// admit decides who gets a message, and whether its publisher is refused. It is the one place for that, on a single
// broker and in a cluster, and runs before anything is appended to the journal. Find must have been called on x, and
// the recipients are left there.
//
// The order of the steps matters: a session that will not get the message must never make the broker refuse it.
func admit[S, G any](b *Broker, x *routing.Matcher[S, G], subs subscribers[S, G], m *store.Message, from *origin) (a admission) {
	// 1. The limit on retained messages may refuse a new topic, whoever subscribes to it.
	if from.retains(m) {
		if a = b.admitRetained(m, from); a.refused {
			return a
		}
	}

	// 2. No Local leaves out the publisher's own subscriptions.
	x.Match(m, from.clientID)
	if m.QoS > 0 {
		a.stored = subs.setQueues(x.Recipients)
	} else if from.mayStoreQoS0(m) {
		a.stored = subs.storeQoS0(x.Recipients, m)
	}
	if b.tracing() {
		subs.traceRoute(x.Recipients, m, *from)
	}
	if m.QoS == 0 && !a.retain {
		return a
	}

	// 3. The receive hooks leave out the sessions that may not read the message.
	if a.stored && b.hooks.Has(hook.AuthorizeReceive) {
		matched := len(x.Recipients)
		x.Recipients = slices.DeleteFunc(x.Recipients, func(to routing.Recipient[S, G]) bool {
			return to.Session != nil && to.Queue != 0 && subs.denies(to.Session, m)
		})
		if len(x.Recipients) < matched {
			a.denied, a.stored = true, subs.setQueues(x.Recipients)
		}
	}
	if from.ignoreQuotas {
		return a
	}

	// 4. A full backlog refuses the publisher, if the broker or the consumer is set to that.
	if m.QoS > 0 && (b.limits.RefuseWhenFull || from.mayConsume) {
		for i := range x.Recipients {
			if subs.backlogFull(&x.Recipients[i]) {
				return admission{refused: true, refusal: incident.BacklogFull}
			}
		}
	}

	// 5. A full disk refuses whatever would take more room. A QoS 0 message cannot be refused, so it is not retained.
	switch grows := a.stored || !a.deletesRetained(m) && (a.retain || subs.journalsAll()); {
	case !grows || !b.replication.diskFull():
	case m.QoS > 0:
		return admission{refused: true, refusal: incident.DiskFull}
	default:
		b.reporter.Report(incident.DiskFull, "a QoS 0 message was forwarded but not retained", incident.Text("client", from.clientID))
		a.retain = false
	}
	return a
}

// localSubscribers implements subscribers for the clients and groups in the broker's memory.
type localSubscribers struct{ b *Broker }

func (localSubscribers) setQueues(recipients []recipient) (stored bool) {
	for i := range recipients {
		to := &recipients[i]
		if to.QoS > 0 && to.Queue == 0 {
			to.Queue = storageQueue(to.Subscription)
		}
		stored = stored || to.Queue != 0
	}
	return stored
}

func (s localSubscribers) storeQoS0(recipients []recipient, m *store.Message) (stored bool) {
	for i := range recipients {
		if to := &recipients[i]; to.QoS0.Stores(m) && !to.Session.backlogFull.Load() && !s.b.store.DiskFull() {
			to.QoS, to.Queue, stored = 1, to.Session.queue, true
		}
	}
	return stored
}

func (s localSubscribers) traceRoute(recipients []recipient, m *store.Message, from origin) {
	s.b.traceRoute(recipients, m, &from)
}

func (localSubscribers) denies(cl *client, m *store.Message) bool {
	cl.mu.Lock()
	defer cl.mu.Unlock()
	denied := cl.AuthorizeReceive(m, true) == session.ReceiveDenied
	if denied {
		cl.Dropped(session.Denied, m)
	}
	return denied
}

func (localSubscribers) backlogFull(to *recipient) bool {
	if to.Group != nil {
		return to.Group.BacklogFull()
	}
	return to.Queue != 0 && to.Session.backlogFull.Load()
}

func (localSubscribers) journalsAll() bool { return false }
