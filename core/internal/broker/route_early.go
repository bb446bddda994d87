package broker

import (
	"slices"

	"github.com/weirmq/weir/core/internal/store"
)

// A persistent session or a group that keeps up gets a QoS 1 message at once, while the message is on its way to the disk.
// Only the publisher's PUBACK waits for the fsync.

// maxEarlyCopies bounds the bytes that are written for the further recipients of a message that is sent early, since each
// stores a copy of its own. A message with more recipients is stored once, and delivered after its commit.
const maxEarlyCopies = 32 << 10

// maySendEarly reports whether m may be delivered to recipients that store it before it is committed.
func maySendEarly(m *store.Message, from *origin, recipients []recipient) bool {
	// A message that is committed together with another record must not be repeated after a crash.
	if m.QoS != 1 || from.exactlyOnce || from.commitWith != nil || from.barrier.persistent != 0 {
		return false
	}
	copies := -1
	for i := 0; i < len(recipients) && copies*m.Weight() <= maxEarlyCopies; i++ {
		if recipients[i].Queue != 0 {
			copies++
		}
	}
	return copies*m.Weight() <= maxEarlyCopies
}

// sendEarly sends m to those recipients that store it and can take it now, and removes them from the list. It returns
// the LSN that covers their copies, and whether m has still to be stored for others.
func (r *router) sendEarly(m *store.Message, now store.Time) (lsn store.LSN, storedForOthers bool) {
	r.Recipients = slices.DeleteFunc(r.Recipients, func(to recipient) (sent bool) {
		var at store.LSN
		switch {
		case to.Queue == 0:
			return false
		case to.Session != nil:
			at, sent = to.Session.sendEarly(m, &to.DeliveryOptions, now)
		default:
			at, sent = to.Group.SendEarly(m, now)
		}
		if sent {
			r.unwrittenOutput += m.Size()
		}
		lsn, storedForOthers = max(lsn, at), storedForOthers || !sent
		return sent
	})
	return lsn, storedForOthers
}

func (cl *client) sendEarly(m *store.Message, options *store.DeliveryOptions, now store.Time) (lsn store.LSN, sent bool) {
	cl.mu.Lock()
	lsn, sent = cl.session.SendEarly(m, options, now)
	cl.CheckBacklog()
	cl.mu.Unlock()
	return lsn, sent
}
