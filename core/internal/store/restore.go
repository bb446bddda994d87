package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/weirmq/weir/core/mqtt"
)

// StoredSession is a session as it was read from disk.
type StoredSession struct {
	Session
	Position
	Subscriptions []Subscription
	// Received has the packet ids of inbound QoS 2 messages that await a PUBREL. ReceivedBeforeBackup has such ids
	// that were restored from a backup, which the client may have released since.
	Received, ReceivedBeforeBackup []uint16
	Replays                        []RetainedReplay
	// Consumer is nil unless the session is that of a durable consumer.
	Consumer *Consumer
}

// Restorer receives the store's contents, one call at a time. A group comes before the sessions that refer to it, and
// wills come last. A StoredSession is valid only during its call.
type Restorer interface {
	RestoreGroup(Group, Position)
	RestoreSession(*StoredSession)
	RestoreWill(Will)
}

// Restore passes all sessions, groups and wills to a Restorer. It does not read queue entries or retained messages.
func (s *Store) Restore(to Restorer) error {
	err := s.restoreSubscribers(to)
	if err == nil {
		err = scan(s.db, []byte{willSpace}, []byte{willSpace + 1}, func(key []byte, d *decoder) bool {
			if w := d.will(string(key[1:])); !d.damaged {
				to.RestoreWill(w)
			}
			return true
		})
	}
	if err != nil {
		return fmt.Errorf("data folder %s cannot be read: %w", s.opts.Dir, err)
	}
	return nil
}

// restoreSubscribers restores the sessions and groups. It reads on a second goroutine, so that reading and the
// Restorer's work overlap.
func (s *Store) restoreSubscribers(to Restorer) error {
	const pages = 4
	r := subscriberReader{full: make(chan []StoredSession, pages), empty: make(chan []StoredSession, pages)}
	for range pages {
		r.empty <- nil // a page grows as it is filled, so a small store needs little memory
	}
	err := errors.New("the database has failed") // the result if a fatal error in Pebble ends the goroutine below
	go func() {
		defer close(r.full)
		err = r.read(s)
	}()
	var inGroups []StoredSession
	for page := range r.full {
		for i := range page {
			if stored := &page[i]; stored.inGroup() {
				inGroups, *stored = append(inGroups, *stored), StoredSession{}
			} else {
				to.RestoreSession(stored)
			}
		}
		r.empty <- page[:0]
	}
	if err != nil {
		return err
	}
	for _, g := range r.groups {
		to.RestoreGroup(g, s.state.queues[g.Queue].Position)
	}
	for i := range inGroups {
		to.RestoreSession(&inGroups[i])
	}
	return nil
}

func (s *StoredSession) inGroup() bool {
	return len(s.Groups) > 0 || slices.ContainsFunc(s.Subscriptions, func(sub Subscription) bool {
		_, _, shared := mqtt.SplitShared(sub.Filter)
		return shared
	})
}

const sessionsPerPage = 1024

// subscriberReader decodes the rows of subscriberSpace into groups and pages of sessions. It skips deleted queues.
type subscriberReader struct {
	full, empty chan []StoredSession
	page        []StoredSession
	groups      []Group
	causes      map[string]string // interns the few common values of DisconnectCause
}

func (r *subscriberReader) read(s *Store) error {
	r.page, r.causes = <-r.empty, map[string]string{}
	var q *queue
	err := scan(s.db, []byte{subscriberSpace}, []byte{subscriberSpace + 1}, func(key []byte, d *decoder) bool {
		if id := QueueID(keyID(key)); q == nil || q.id != id {
			q = s.state.queues[id]
		}
		r.visit(q, key, d)
		return true
	})
	if err == nil {
		r.full <- r.page
	}
	return err
}

// visit decodes one row. q is the row's queue, or nil if that has been deleted.
func (r *subscriberReader) visit(q *queue, key []byte, d *decoder) {
	if len(key) <= idKeyLen {
		d.fail()
	} else if q != nil {
		r.row(q, key[idKeyLen], key[idKeyLen+1:], d)
	}
}

func (r *subscriberReader) row(q *queue, kind byte, name []byte, d *decoder) {
	var current *StoredSession
	if len(r.page) > 0 {
		current = &r.page[len(r.page)-1]
	}
	switch {
	case kind == groupRow:
		r.groups = append(r.groups, Group{q.id, d.string()})
	case kind == sessionRow:
		r.begin(d.session(q.id), q.Position)
	case current == nil || current.Queue != q.id:
		d.fail()
	case kind == subscriptionRow && len(name) > 0:
		current.Subscriptions = append(current.Subscriptions, d.subscriptionRow(string(name)))
	case kind == receivedRow && len(name) == 2 && len(d.b) > 0:
		current.ReceivedBeforeBackup = append(current.ReceivedBeforeBackup, binary.BigEndian.Uint16(name))
	case kind == receivedRow && len(name) == 2:
		current.Received = append(current.Received, binary.BigEndian.Uint16(name))
	case kind == replayRow && len(name) == 8:
		current.Replays = append(current.Replays, d.replay(q.id, binary.BigEndian.Uint64(name)))
	case kind == consumerRow && len(name) == 0:
		current.Consumer = new(d.consumer(q.id))
	default:
		d.fail()
	}
}

func (r *subscriberReader) begin(session Session, at Position) {
	if len(r.page) == sessionsPerPage {
		r.full <- r.page
		r.page = <-r.empty
	}
	if known, ok := r.causes[session.DisconnectCause]; ok {
		session.DisconnectCause = known
	} else if len(r.causes) < 64 {
		r.causes[session.DisconnectCause] = session.DisconnectCause
	}
	r.page = slices.Grow(r.page, 1)[:len(r.page)+1]
	next := &r.page[len(r.page)-1]
	*next = StoredSession{Session: session, Position: at, Subscriptions: next.Subscriptions[:0]}
}
