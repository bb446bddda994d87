package cluster

import (
	"sync/atomic"

	"github.com/weirmq/weir/core/internal/store"
	"github.com/weirmq/weir/core/internal/topic"
	"github.com/weirmq/weir/core/mqtt"
)

// session is what every node knows of a persistent session.
type session struct {
	queue              store.QueueID
	clientID, username string
	claim              *claim
	// subs has a nil entry for a shared subscription, which is in its group.
	subs  map[string]*topic.Entry[subscription]
	bytes atomic.Int64 // of its backlog

	// matched is the number of the last message that matched, and target its place among that message's.
	matched uint64
	target  int
}

// subscription is a session's, or stands for a group.
type subscription struct {
	session *session
	group   *group
	id      [1]uint32
	qos     mqtt.QoS

	noLocal, retainAsPublished bool
}

func (d *directory) saveSession(r *store.Session) {
	c := d.claims[r.ClientID]
	if c == nil {
		return
	}
	s := d.sessions[r.Queue]
	if s == nil {
		s = &session{queue: r.Queue, clientID: r.ClientID, claim: c}
		d.sessions[r.Queue] = s
	}
	d.mu.Lock()
	c.session, s.username = s, r.Username
	d.mu.Unlock()
}

func (d *directory) endSession(queue store.QueueID) {
	s := d.sessions[queue]
	if s == nil {
		return
	}
	for filter := range s.subs {
		d.unsubscribe(s, filter)
	}
	delete(d.sessions, queue)
	d.mu.Lock()
	if s.claim.session == s {
		s.claim.session = nil
	}
	d.mu.Unlock()
}

func (d *directory) subscribe(r *store.Subscribe) {
	s := d.sessions[r.Queue]
	if s == nil {
		return
	}
	d.unsubscribe(s, r.Filter)
	if r.Remove {
		return
	}
	var e *topic.Entry[subscription]
	if _, _, shared := mqtt.SplitShared(r.Filter); shared {
		d.touchGroup(r.Filter).persistent++
	} else {
		e = &topic.Entry[subscription]{Value: subscription{
			session: s, id: [1]uint32{r.ID}, qos: r.QoS, noLocal: r.NoLocal, retainAsPublished: r.RetainAsPublished,
		}}
		d.stored.Add(r.Filter, e)
	}
	if s.subs == nil {
		s.subs = map[string]*topic.Entry[subscription]{}
	}
	s.subs[r.Filter] = e
}

func (d *directory) unsubscribe(s *session, filter string) {
	switch e, subscribed := s.subs[filter]; {
	case !subscribed:
	case e == nil:
		d.touchGroup(filter).persistent--
	default:
		d.stored.Remove(filter, e)
	}
	delete(s.subs, filter)
}

// updateBacklogBytes notes the size of a queue's backlog.
func (d *directory) updateBacklogBytes(queue store.QueueID) {
	at, _ := d.replica.Position(queue)
	if s := d.sessions[queue]; s != nil {
		s.bytes.Store(at.Bytes)
	} else if p := d.partitions[queue]; p != nil {
		p.group.bytes.Add(at.Bytes - p.bytes)
		p.bytes = at.Bytes
	}
}
