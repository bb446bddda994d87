package broker

import (
	"fmt"
	"slices"
	"strings"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/internal/quota"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
)

// A clean session's first few subscriptions with short filters are admitted beyond Limits.SubscriptionBudget, so that the
// clients that have used it up do not lock out the others. The limit on connections bounds those subscriptions.
const (
	fewSubscriptions = 8
	shortFilter      = 256
)

// maxRepeatedReplays is how many more unfinished retained replays than subscriptions a session may have. The weight of a
// subscription covers only one replay.
const maxRepeatedReplays = 4

// checkLimits reports whether the subscription at index i is within the limits. If not, it refuses the subscription.
func (s *subscribeRequest) checkLimits(i int, requested *mqtt.Subscription, shared bool) bool {
	b, cl := s.w.b, s.client
	_, filter, _ := mqtt.SplitShared(requested.Filter)
	old := cl.subs.get(requested.Filter)
	switch limit := b.limits.MaxSubscriptions; {
	case strings.Count(filter, "/") >= b.limits.MaxTopicLevels:
		return s.refuse(i, incident.TopicLevels, mqtt.TopicFilterInvalid)
	case b.refusesCharacters(requested.Filter):
		return s.refuse(i, incident.ControlCharacter, mqtt.TopicFilterInvalid)
	case old == nil && cl.subs.len() >= limit, !shared && cl.session.Replays() > limit:
		return s.refuse(i, incident.SubscriptionLimit, mqtt.QuotaExceeded)
	case old == nil:
		return s.reserve(requested.Filter) || s.refuse(i, incident.SubscriptionBudget, mqtt.QuotaExceeded)
	}
	requested.Filter = old.filter // a subscription that replaces another must not keep a second copy of the text
	if !shared && requested.RetainHandling == mqtt.SendRetained {
		s.limitReplays(old.filter)
	}
	return true
}

// reserve reports whether Limits.SubscriptionBudget admits a new subscription, which the caller must then add.
func (s *subscribeRequest) reserve(filter string) bool {
	b, cl := s.w.b, s.client
	if b.limits.SubscriptionBudget == 0 || s.w.embedded ||
		cl.queue == 0 && len(filter) <= shortFilter && cl.subs.len() < fewSubscriptions {
		return true
	}
	weight := quota.Subscription(filter)
	if !cl.inDirectory() {
		return b.subscriptionsWeight()+weight <= b.limits.SubscriptionBudget
	}
	fits := b.subscriptionsWeight()+quota.Replicated(s.uncommitted+weight) <= b.limits.SubscriptionBudget
	if fits {
		s.uncommitted += weight
	}
	return fits
}

// limitReplays is called before a filter that the session has already gets another retained replay. If the filter's
// unfinished replays would take more memory than the subscriptions' weights cover, the new replay takes their place. It
// needs the client's mutex.
func (s *subscribeRequest) limitReplays(filter string) {
	cl := s.client
	if n := cl.session.Replays(); n >= cl.subs.len()+maxRepeatedReplays || n > 0 && len(filter) > shortFilter {
		s.appendRecords() // the start of a replay must be in the journal before its end
		cl.session.CancelReplays(filter)
		s.w.work += n / recipientsPerWork
	}
}

// refuse sets the reason code of the subscription at index i, and counts the incident. It always returns false.
//
// A SUBSCRIBE may have 65,536 filters, so only its first refusal of each kind is explained and logged.
func (s *subscribeRequest) refuse(i int, what incident.Kind, reason mqtt.Reason) bool {
	b, filter := s.w.b, s.requested[i].Filter
	s.reasons[i] = reason
	if slices.Contains(s.refusals, what) {
		b.reporter.Add(what, 1)
	} else {
		s.refusals = append(s.refusals, what)
		s.reasonString = fmt.Sprintf("%s (filter %.100q)", b.explainRefusal(what), filter)
		s.report(what, s.reasonString)
	}
	if b.tracing() {
		b.traces.Subscription(s.client.id, adminapi.TraceEvent{
			Step: adminapi.StepRefused, Topic: filter, Incident: what.Name(), Detail: b.explainRefusal(what),
		})
	}
	return false
}
