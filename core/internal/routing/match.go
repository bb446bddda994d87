package routing

import (
	"slices"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
)

// Recipient is a session or a group that a message goes to.
type Recipient[S, G any] struct {
	// Subscription is the first that has matched, unless a later one stores more QoS 0 messages.
	*Subscription[S, G]
	// DeliveryOptions combine all the session's subscriptions that have matched.
	store.DeliveryOptions
	// Queue is where the message is stored for the recipient, or 0 if it is not. The caller of Match fills it in.
	Queue store.QueueID
	// AfterCommit is for the caller too. It marks a recipient that gets the message only once the journal has committed it.
	AfterCommit bool
}

// Matcher is the scratch space for routing one message at a time.
type Matcher[S, G any] struct {
	// Recipients is the result of Match, until Reset.
	Recipients []Recipient[S, G]
	// Examined is how many subscriptions the last Match has looked at.
	Examined int

	// sets holds the subscriptions that match the current message, one set for each filter. lastSets are
	// those of the message before.
	sets, lastSets []*topic.Set[Subscription[S, G]]
	// searched describes the search that found sets, and repeated is set if the last Find could use that result again.
	searched search[S, G]
	repeated bool
	// long is the search that found sets, if that took more than one part. Otherwise it is nil.
	long *LongSearch[S, G]
	// positions finds a session among many Recipients.
	positions map[*S]int
	clientID  func(*S) string
}

// NewMatcher returns a matcher that gets a session's client id, for No Local, from clientID.
func NewMatcher[S, G any](clientID func(*S) string) Matcher[S, G] {
	const room = 16 // whole cache lines: a shorter list would share a line with another event loop's
	type sets = []*topic.Set[Subscription[S, G]]
	return Matcher[S, G]{
		Recipients: make([]Recipient[S, G], 0, room), sets: make(sets, 0, room), lastSets: make(sets, 0, room), clientID: clientID,
		searched: search[S, G]{topic: make([]byte, 0, 8*room)},
	}
}

// SameAsLast reports whether the last two calls of Find have found the same filters.
func (x *Matcher[S, G]) SameAsLast() bool { return x.repeated || slices.Equal(x.sets, x.lastSets) }

// Match makes Recipients of the subscriptions that Find has found. A session with several of them gets one copy,
// at the highest QoS [MQTT-3.3.4-2] and with all their identifiers [MQTT-3.3.4-4].
func (x *Matcher[S, G]) Match(m *store.Message, publisher string) {
	x.Examined = 0
	for i, set := range x.sets {
		earlier := len(x.Recipients)
		for sub := range set.All() {
			x.Examined++
			if sub.NoLocal && x.clientID(sub.Session) == publisher { // [MQTT-3.8.3-3]
				continue
			}
			if i == 0 || sub.Session == nil || !x.merge(earlier, sub, m) {
				x.add(sub, m)
			}
		}
		if i < len(x.sets)-1 && len(x.Recipients) > FewRecipients {
			x.notePositions(earlier)
		}
	}
}

// add fills in the next recipient in place, which is faster than copying one there. Reset has zeroed the memory.
func (x *Matcher[S, G]) add(sub *Subscription[S, G], m *store.Message) {
	n := len(x.Recipients)
	x.Recipients = slices.Grow(x.Recipients, 1)[:n+1]
	to := &x.Recipients[n]
	to.Subscription, to.DeliveryOptions = sub, sub.Delivery(m)
}

// FewRecipients is how many recipients are searched one by one. For more, a map is cheaper.
const FewRecipients = 16

// notePositions adds the recipients from the index first on to the map. The first time, it adds all.
func (x *Matcher[S, G]) notePositions(first int) {
	if x.positions == nil {
		x.positions = map[*S]int{}
	}
	if first <= FewRecipients {
		first = 0
	}
	for i := first; i < len(x.Recipients); i++ {
		x.positions[x.Recipients[i].Session] = i
	}
}

// merge looks for sub's session among the recipients before the index earlier. If it is there, merge adds sub's
// options to it, and reports true.
func (x *Matcher[S, G]) merge(earlier int, sub *Subscription[S, G], m *store.Message) bool {
	i, found := 0, false
	if earlier > FewRecipients {
		i, found = x.positions[sub.Session]
	} else {
		i = slices.IndexFunc(x.Recipients[:earlier], func(to Recipient[S, G]) bool { return to.Session == sub.Session })
		found = i >= 0
	}
	if found {
		to, more := &x.Recipients[i], sub.Delivery(m)
		to.QoS, to.Retain, to.IDs = max(to.QoS, more.QoS), to.Retain || more.Retain, append(to.IDs, more.IDs...)
		if sub.QoS0 > to.QoS0 {
			to.Subscription = sub
		}
	}
	return found
}

// Reset empties the Recipients, so that they keep no session alive. It must come before the next Match.
func (x *Matcher[S, G]) Reset() {
	if len(x.positions) > 0 {
		clear(x.positions)
	}
	if len(x.Recipients) > 1<<16 {
		x.Recipients, x.positions = nil, nil
	}
	clear(x.Recipients)
	x.Recipients = x.Recipients[:0]
}
