package store

import (
	"encoding/binary"
	"fmt"
)

// StoredSession is a session as it was found on disk.
type StoredSession struct {
	Session
	Position
	Subscriptions []Subscription
	// Received has the ids that await a PUBREL. Doubtful has those that did so in a backup, and which
	// the client may have released since.
	Received, Doubtful []uint16
	Scans              []Scan
}

// Restorer is given the store's contents: all groups, then sessions, then wills.
type Restorer interface {
	RestoreGroup(Group, Position)
	RestoreSession(*StoredSession)
	RestoreWill(Will)
}

// Restore reads everything but the queues' entries and the retained messages.
func (s *Store) Restore(to Restorer) error {
	err := s.scanRows(func(q *queue, kind byte, _ []byte, d *decoder) {
		if kind == groupRow {
			to.RestoreGroup(Group{q.id, d.string()}, q.Position)
		}
	})
	if err == nil {
		err = s.restoreSessions(to)
	}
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

func (s *Store) restoreSessions(to Restorer) error {
	var current *StoredSession
	err := s.scanRows(func(q *queue, kind byte, name []byte, d *decoder) {
		switch {
		case kind == groupRow:
		case kind == sessionRow:
			if current != nil {
				to.RestoreSession(current)
			}
			current = &StoredSession{Session: d.session(q.id), Position: q.Position}
		case current == nil || current.Queue != q.id:
			d.fail()
		case kind == subscriptionRow && len(name) > 0:
			current.Subscriptions = append(current.Subscriptions, d.subscription(string(name)))
		case kind == receivedRow && len(name) == 2 && len(d.b) > 0:
			current.Doubtful = append(current.Doubtful, binary.BigEndian.Uint16(name))
		case kind == receivedRow && len(name) == 2:
			current.Received = append(current.Received, binary.BigEndian.Uint16(name))
		case kind == scanRow && len(name) == 8:
			current.Scans = append(current.Scans, d.scan(q.id, binary.BigEndian.Uint64(name)))
		default:
			d.fail()
		}
	})
	if err == nil && current != nil {
		to.RestoreSession(current)
	}
	return err
}

// scanRows visits the rows of every session and group that is not garbage.
func (s *Store) scanRows(visit func(q *queue, kind byte, name []byte, d *decoder)) error {
	return scan(s.db, []byte{ownerSpace}, []byte{ownerSpace + 1}, func(key []byte, d *decoder) bool {
		if len(key) <= idKeyLen {
			d.fail()
		} else if q := s.state.queues[QueueID(keyID(key))]; q != nil {
			visit(q, key[idKeyLen], key[idKeyLen+1:], d)
		}
		return true
	})
}
