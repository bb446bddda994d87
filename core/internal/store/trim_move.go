package store

import (
	"bytes"
	"context"
	"errors"

	"github.com/weirmq/weir/core/internal/store/commitlog"
)

// movePayloads copies the used payloads of a segment into Pebble, with a commit for every perCommit bytes.
func (t *trimmer) movePayloads(ctx context.Context, number commitlog.Segment, perCommit int) error {
	payloads := payloadReader{store: t.store}
	defer payloads.close()
	for more := true; more; {
		var records []Record
		var readErr error
		size := 0
		more = false
		err := t.eachPayload(number, func(payload commitlog.Extent, owner []byte) bool {
			var r *movePayload
			r, readErr = t.prepareMove(&payloads, payload, bytes.Clone(owner))
			if r != nil {
				records, size = append(records, r), size+r.weight()
			}
			more = size >= perCommit
			return readErr == nil && !more
		})
		if err := errors.Join(err, readErr); err != nil {
			return err
		}
		if len(records) > 0 {
			if err := t.commit(ctx, records...); err != nil {
				return err
			}
		}
	}
	return nil
}

// prepareMove reads the value that refers to a payload. It returns nil if that value has been removed meanwhile.
func (t *trimmer) prepareMove(payloads *payloadReader, payload commitlog.Extent, owner []byte) (r *movePayload, err error) {
	var readErr error
	_, err = get(t.store.db, owner, func(d *decoder) {
		var head []byte
		if owner[0] == entrySpace {
			e := d.entry(owner)
			if !e.holdsMessage() {
				return
			}
			head = e.appendHead(nil)
		}
		m, at := d.storedMessage()
		if d.damaged || at.Position != payload.Position {
			return
		}
		m, readErr = payloads.keep(m, at)
		if readErr == nil {
			r = &movePayload{at, owner, m.appendStored(head)}
		}
	})
	return r, errors.Join(err, readErr)
}

// movePayload is the record that copies a payload from the commit log into the value that refers to it, so that a
// segment that is mostly unused can be removed.
type movePayload struct {
	from commitlog.Extent
	// key and value are those of the entry or body, with the payload in place.
	key, value []byte
}

func (r *movePayload) weight() int { return 128 + len(r.value) }

func (r *movePayload) apply(b *batch) {
	b.key = payloadKey(b.key, r.from.Position)
	used, err := get(b.db, b.key, func(*decoder) {})
	b.check(err)
	if _, dropped := b.droppedPayloads[r.from.Position]; !used || dropped {
		return
	}
	b.dropPayload(r.from)
	b.check(b.writes.Delete(r.key, nil)) // see singleDelete
	b.set(r.key, r.value)
}
