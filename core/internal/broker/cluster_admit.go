package broker

import (
	"log/slog"
	"sync"

	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/routing"
	"github.com/weirmq/weir/core/internal/session"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/sdk/go/hook"
)

// clusterAdmitter implements subscribers for the persistent sessions and the groups in a cluster's directory. It is
// scratch space for one message at a time.
type clusterAdmitter struct {
	b       *Broker
	matcher cluster.Matcher
	// denials are those for the record of the message.
	denials []cluster.Denial
}

type clusterRecipient = routing.Recipient[cluster.Session, cluster.Group]

// admitInCluster returns the decision on m, and the denials for its record, which are valid until the next call.
func (b *Broker) admitInCluster(r *router, m *store.Message, from *origin) (admission, []cluster.Denial) {
	if r.admitter == nil {
		r.admitter = &clusterAdmitter{b: b, matcher: cluster.NewMatcher()}
	}
	a := r.admitter
	defer a.matcher.Reset()
	// Every node finds the recipients when it applies the record. They are needed here only if they can change the decision.
	if from.mayConsume || b.limits.RefuseWhenFull ||
		m.QoS > 0 && (b.hooks.Has(hook.AuthorizeReceive) && b.hooks.Stable(hook.AuthorizeReceive) || b.replication.diskFull()) {
		b.node.Find(&a.matcher, m)
	} else {
		a.matcher.FindNone()
	}
	a.denials = a.denials[:0]
	decision := admit(b, &a.matcher, a, m, from)
	return decision, a.denials
}

// setQueues leaves a group's Queue at 0, since its partition is chosen only when the record is applied.
func (*clusterAdmitter) setQueues(recipients []clusterRecipient) (stored bool) {
	for i := range recipients {
		to := &recipients[i]
		if to.Session != nil && to.QoS > 0 {
			to.Queue = to.Session.Queue()
		}
		stored = stored || to.QoS > 0
	}
	return stored
}

// storeQoS0 also reports true for a consumer that does not store the message. The message then goes through the journal too,
// since the relay would give it no id, and would not name its publisher.
func (a *clusterAdmitter) storeQoS0(recipients []clusterRecipient, m *store.Message) (journaled bool) {
	for i := range recipients {
		to := &recipients[i]
		if to.QoS0 == store.StoreNoQoS0 { // every subscription of a consumer has another policy
			continue
		}
		if to.QoS0.Stores(m) && a.refuses(to.Session) {
			a.denials = append(a.denials, to.Session.Deny(to.Session.Identity()))
		} else if to.Session.Consumer() != nil {
			journaled = !a.b.replication.diskFull()
		}
	}
	return journaled
}

// traceRoute does nothing. Each node traces its own recipients when it delivers the message.
func (*clusterAdmitter) traceRoute([]clusterRecipient, *store.Message, origin) {}

// denies asks only stable hooks. Any other hook may depend on what its plugin has seen at the session's own node, such as
// the login, so that node asks it when the message arrives; see enqueuedInCluster.
func (a *clusterAdmitter) denies(s *cluster.Session, m *store.Message) bool {
	if !a.b.hooks.Stable(hook.AuthorizeReceive) || s.Consumer() != nil {
		return false
	}
	// Without the feature, every node will store the message, so it must count toward the backlog's limit.
	if err := a.b.node.Require(cluster.FeatureDenials); err != nil {
		a.b.levelWarning.Do(func() {
			a.b.reporter.Write(slog.LevelWarn, "denied messages are stored at first, and a full backlog refuses them", slog.String("cause", err.Error()))
		})
		return false
	}
	identity := s.Identity()
	to := directoryReceiverFor(identity)
	if to.hookProfile == nil {
		return false
	}
	to.mu.Lock()
	defer to.mu.Unlock()
	denied := to.authz.authorize(a.b, to, m.Topic, true) == session.ReceiveDenied
	if denied {
		a.denials = append(a.denials, s.Deny(identity))
	}
	return denied
}

func (a *clusterAdmitter) backlogFull(to *clusterRecipient) bool {
	if to.Group != nil {
		return a.b.limits.RefuseWhenFull && to.Group.BacklogBytes() >= a.b.limits.MaxBacklog
	}
	return to.Queue != 0 && a.refuses(to.Session)
}

// refuses reports whether a session's backlog is full, and is not one that drops its oldest messages.
func (a *clusterAdmitter) refuses(s *cluster.Session) bool {
	if own := s.Consumer(); own != nil {
		return own.RefuseWhenFull && s.BacklogBytes() >= own.MaxBacklog
	}
	return a.b.limits.RefuseWhenFull && s.BacklogBytes() >= a.b.limits.MaxBacklog
}

func (*clusterAdmitter) journalsAll() bool { return true }

// directoryReceiver implements receiver for a session in the directory, whose client may be at any node. It holds this
// node's verdicts on one login of that client.
type directoryReceiver struct {
	hookProfile *hook.Client // nil if the hooks cannot be asked; see cluster.Identity.Profile

	mu    sync.Mutex
	authz receiveAuthz
}

func directoryReceiverFor(identity *cluster.Identity) *directoryReceiver {
	if identity.HostState.Load() == nil {
		identity.HostState.CompareAndSwap(nil, &directoryReceiver{hookProfile: identity.Profile()})
	}
	to, _ := identity.HostState.Load().(*directoryReceiver)
	return to
}

func (r *directoryReceiver) profile() *hook.Client { return r.hookProfile }

// updateVerdicts has no deliveries to retry, since admission never waits for a verdict.
func (r *directoryReceiver) updateVerdicts(update func()) {
	r.mu.Lock()
	defer r.mu.Unlock()
	update()
}
