package broker

import (
	"fmt"
	"strings"

	"github.com/weirmq/weir/core/internal/incident"
	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/internal/adminapi"
)

// checkLimits reports whether the subscription at index i is within the limits. If not, it refuses the subscription.
func (s *subscribeRequest) checkLimits(i int, requested mqtt.Subscription, shared bool) bool {
	b, cl := s.w.b, s.client
	_, filter, _ := mqtt.SplitShared(requested.Filter)
	switch limit := b.limits.MaxSubscriptions; {
	case strings.Count(filter, "/") >= b.limits.MaxTopicLevels:
		return s.refuse(i, incident.TopicLevels, mqtt.TopicFilterInvalid, requested.Filter)
	case cl.subs.len() >= limit && cl.subs.get(requested.Filter) == nil, !shared && cl.session.Replays() > limit:
		return s.refuse(i, incident.SubscriptionLimit, mqtt.QuotaExceeded, requested.Filter)
	}
	return true
}

// refuse sets the reason code of the subscription at index i, and reports the incident. It always returns false.
func (s *subscribeRequest) refuse(i int, what incident.Kind, reason mqtt.Reason, filter string) bool {
	s.reasons[i] = reason
	s.reasonString = fmt.Sprintf("%s (filter %.100q)", s.w.b.explainRefusal(what), filter)
	s.report(what, s.reasonString)
	if s.w.b.tracing() {
		s.w.b.traces.Subscription(s.client.id, adminapi.TraceEvent{
			Step: adminapi.StepRefused, Topic: filter, Incident: what.Name(), Detail: s.w.b.explainRefusal(what),
		})
	}
	return false
}
