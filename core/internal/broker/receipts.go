package broker

import (
	"maps"
	"time"

	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/wheel"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

// receipts holds what a client may receive, by topic, according to hooks that cannot answer on the
// spot. It exists only while there are such answers. The client's mutex guards it.
type receipts struct {
	client     *client
	generation uint64
	answers    map[string]answer
	bytes      int
	unsent     []*plugins.Call
	busy       bool // a batch of calls is under way
	wheel.Timer
	timerSet bool
}

type answer uint8

const (
	awaited answer = iota
	allowed
	denied
	// unanswered holds back what must not be lost, until it is asked again.
	unanswered
)

const (
	// receiptLife is the longest that an answer stands.
	receiptLife = time.Second
	// maxReceipts bounds the memory of one client's answers.
	maxReceipts = 256 << 10
	receiptCost = 64
)

// AuthorizeReceive implements session.Owner.
func (cl *client) AuthorizeReceive(m *store.Message, assured bool) session.ReceiveVerdict {
	if !cl.b.hooks.Has(hook.AuthorizeReceive) || cl.embedded {
		return session.ReceiveAllowed
	}
	return cl.askToReceive(m.Topic, assured)
}

func (cl *client) askToReceive(topic []byte, assured bool) session.ReceiveVerdict {
	b := cl.b
	key := b.grantKey(topic, 0, false)
	if cl.grants.has(b, key) {
		return session.ReceiveAllowed
	}
	if r := cl.receipts(); r != nil && r.generation != b.hooks.Generation() {
		cl.dropReceipts()
	} else if r != nil {
		if a, known := r.answers[string(topic)]; known {
			permit := a.permit(assured)
			if permit == session.ReceiveDenied && b.tracing() {
				b.traceDeniedAgain(cl.id, topic)
			}
			return permit
		}
	}
	call, _ := b.calls.Get().(*plugins.Call)
	defer b.calls.Put(call)
	call.Kind, call.Client, call.Access.Topic = hook.AuthorizeReceive, cl.profile(), borrowString(topic)
	switch {
	case !b.hooks.Try(call):
		return cl.needReceipts().ask(call)
	case call.Verdict.Decision != hook.Denied:
		cl.grants = cl.grants.with(call, key)
		return session.ReceiveAllowed
	}
	b.reportDenial(receiveDenied, call)
	if unavailable(call) {
		return cl.needReceipts().postpone(assured)
	}
	return session.ReceiveDenied
}

func (a answer) permit(assured bool) session.ReceiveVerdict {
	switch {
	case a == allowed:
		return session.ReceiveAllowed
	case a == denied, a == unanswered && !assured:
		return session.ReceiveDenied
	}
	return session.ReceivePending
}

func (cl *client) needReceipts() *receipts {
	a := cl.ensureExtra()
	if a.receipts == nil {
		a.receipts = &receipts{client: cl, generation: cl.b.hooks.Generation(), answers: map[string]answer{}}
	}
	return a.receipts
}

func (r *receipts) postpone(assured bool) session.ReceiveVerdict {
	r.setTimer()
	return unanswered.permit(assured)
}

func (r *receipts) ask(call *plugins.Call) session.ReceiveVerdict {
	if r.bytes >= maxReceipts || len(r.unsent) >= 4*maxBatchCalls {
		if r.busy { // its answers make the session ask again
			return session.ReceivePending
		}
		r.forget()
	}
	call = call.Keep()
	r.answers[call.Access.Topic] = awaited
	r.bytes += receiptCost + len(call.Access.Topic)
	r.unsent = append(r.unsent, call)
	if !r.busy {
		r.send()
	}
	return session.ReceiveRequested
}

func (r *receipts) send() {
	calls := r.unsent
	r.unsent, r.busy = nil, true
	r.client.b.hooks.Submit(calls, func() { r.update(func() { r.record(calls) }) })
}

func (r *receipts) record(calls []*plugins.Call) {
	cl := r.client
	for _, call := range calls {
		a := allowed
		if call.Verdict.Decision == hook.Denied {
			cl.b.reportDenial(receiveDenied, call)
			a = denied
			if unavailable(call) {
				a = unanswered
			}
		}
		r.answers[call.Access.Topic] = a
		cl.grants = cl.grants.with(call, cl.b.grantKey(borrowBytes(call.Access.Topic), 0, false))
	}
	r.setTimer()
	r.busy = false
	if len(r.unsent) > 0 {
		r.send()
	}
}

func (r *receipts) setTimer() {
	if b := r.client.b; !r.timerSet {
		r.timerSet = true
		b.wheel.Set(r, b.now().uptime+receiptLife)
	}
}

// forget drops the answers that have come.
func (r *receipts) forget() {
	maps.DeleteFunc(r.answers, func(topic string, a answer) bool {
		if a != awaited {
			r.bytes -= receiptCost + len(topic)
		}
		return a != awaited
	})
}

// OnTimer implements wheel.Owner.
func (r *receipts) OnTimer() {
	r.update(func() {
		r.timerSet = false
		r.forget()
		if !r.busy {
			r.client.dropReceipts()
		}
	})
}

// update runs change, unless the receipts are out of date, and lets the client's messages move on.
func (r *receipts) update(change func()) {
	cl := r.client
	cl.b.whileStoreOpen(func() {
		cl.mu.Lock()
		if cl.receipts() == r {
			change()
		}
		cl.session.SendPending(cl.b.now().wall)
		starved := cl.takeStarved()
		cl.mu.Unlock()
		for _, m := range starved {
			m.group.resume(m)
		}
	})
}

// dropRefused leaves out the sessions that would store m only to be refused it, and reports whether
// it is still to be stored for any.
func (r *router) dropRefused(m *store.Message) (stored bool) {
	kept := r.recipients[:0]
	for _, to := range r.recipients {
		if cl := to.client; cl != nil && to.queue != 0 {
			cl.mu.Lock()
			permit := cl.AuthorizeReceive(m, true)
			if permit == session.ReceiveDenied {
				cl.Dropped(session.Denied, m)
			}
			cl.mu.Unlock()
			if permit == session.ReceiveDenied {
				continue
			}
		}
		kept, stored = append(kept, to), stored || to.queue != 0
	}
	clear(r.recipients[len(kept):])
	r.recipients = kept
	return stored
}
