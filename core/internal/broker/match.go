package broker

import (
	"slices"

	"github.com/weirmq/weir/core/internal/borrow"
	"github.com/weirmq/weir/core/internal/cluster"
	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
	"github.com/weirmq/weir/core/mqtt"
)

// subscription is a value in the topic index: a client's own subscription, or a whole group.
// It is immutable.
type subscription struct {
	client            *client
	group             *group
	id                [1]uint32 // an array, so that Terms can point at it, and an append copies it
	qos               mqtt.QoS
	noLocal           bool
	retainAsPublished bool
}

func (s *subscription) terms(m *store.Message) store.DeliveryOptions {
	t := store.DeliveryOptions{QoS: min(m.QoS, s.qos), Retain: m.Retain && s.retainAsPublished} // [MQTT-3.8.4-8], [MQTT-3.3.1-12]
	if s.id[0] != 0 {
		t.IDs = s.id[:]
	}
	return t
}

// storage returns the queue in which the subscriber's QoS 1 and 2 messages are stored, or 0.
func (s *subscription) storage() store.QueueID {
	if s.group != nil {
		return store.QueueID(s.group.target.Load())
	}
	return s.client.queue
}

// recipient is a client or a group that a message goes to.
type recipient struct {
	*subscription
	store.DeliveryOptions
	queue       store.QueueID // not 0 if the message is stored for it
	afterCommit bool          // it gets the message from the committer
}

// router is the scratch space for routing one message at a time.
type router struct {
	// sets are those of the message at hand, and lastSets those of the one before.
	sets, lastSets []*topic.Set[subscription]
	batch          fanoutBatch
	recipients     []recipient
	seen           map[*client]int
	// unwrittenOutput is how many bytes have gone to outputs since the loop last stopped to write them.
	unwrittenOutput int
	relay           cluster.RelayScratch
}

// newRouter gives each list whole cache lines. Short ones would share a line with another loop's.
func newRouter() router {
	const room = 16
	type sets = []*topic.Set[subscription]
	return router{sets: make(sets, 0, room), lastSets: make(sets, 0, room), recipients: make([]recipient, 0, room)}
}

func (r *router) findSets(index *topic.Index[subscription], m *store.Message) {
	r.sets, r.lastSets = index.Match(r.lastSets[:0], borrow.String(m.Topic)), r.sets
}

// match finds the recipients of m in the sets, and reports whether it is to be stored for any.
// A client with several matching subscriptions gets one copy, at the highest QoS [MQTT-3.3.4-2] and with all
// their identifiers [MQTT-3.3.4-4].
func (r *router) match(m *store.Message, publisher string) (stored bool) {
	for i, set := range r.sets {
		earlier := len(r.recipients)
		for sub := range set.All() {
			if sub.noLocal && sub.client.id == publisher { // [MQTT-3.8.3-3]
				continue
			}
			if i == 0 || sub.client == nil || !r.merge(earlier, sub, m) {
				r.add(sub, m)
			}
		}
		r.indexed(earlier, i == len(r.sets)-1)
	}
	if m.QoS == 0 {
		return false
	}
	for i := range r.recipients {
		if to := &r.recipients[i]; to.QoS > 0 {
			to.queue = to.storage()
			stored = stored || to.queue != 0
		}
	}
	return stored
}

// add fills the recipient in where it lies, which reset has left zero.
func (r *router) add(sub *subscription, m *store.Message) {
	n := len(r.recipients)
	r.recipients = slices.Grow(r.recipients, 1)[:n+1]
	to := &r.recipients[n]
	to.subscription, to.DeliveryOptions = sub, sub.terms(m)
}

// fewRecipients is how many are searched in turn, before a map becomes cheaper.
const fewRecipients = 16

// indexed notes where the clients of the set just added stand, if later sets will need that.
func (r *router) indexed(earlier int, last bool) {
	if last || len(r.recipients) <= fewRecipients {
		return
	}
	if r.seen == nil {
		r.seen = map[*client]int{}
	}
	if earlier <= fewRecipients {
		earlier = 0
	}
	for i := earlier; i < len(r.recipients); i++ {
		r.seen[r.recipients[i].client] = i
	}
}

// merge folds sub into its client's place among the earlier recipients, if it has one.
func (r *router) merge(earlier int, sub *subscription, m *store.Message) bool {
	i, found := 0, false
	if earlier > fewRecipients {
		i, found = r.seen[sub.client]
	} else {
		i = slices.IndexFunc(r.recipients[:earlier], func(to recipient) bool { return to.client == sub.client })
		found = i >= 0
	}
	if found {
		to, t := &r.recipients[i], sub.terms(m)
		to.QoS, to.Retain, to.IDs = max(to.QoS, t.QoS), to.Retain || t.Retain, append(to.IDs, t.IDs...)
	}
	return found
}

// reset lets go of the recipients.
func (r *router) reset() {
	if len(r.seen) > 0 {
		clear(r.seen)
	}
	if len(r.recipients) > 1<<16 {
		r.recipients, r.seen = nil, nil
	}
	clear(r.recipients)
	r.recipients = r.recipients[:0]
}
