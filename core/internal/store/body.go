package store

// addBody stores a message that refs entries refer to.
func (b *batch) addBody(id, refs uint64, m *Message) {
	payloadAt := b.logMessage(idKey(b.key, bodySpace, id), b.value[:0], m)
	b.logSet(idKey(b.key, refsSpace, id), appendInts(b.value[:0], refs))
	b.recent.addBody(recentBody{id, refs, m, payloadAt})
}

// dropBody removes one reference to a body. An id of 0 means that the entry has no body.
func (b *batch) dropBody(from *extent, id uint64) {
	if id != 0 {
		from.addBody(id)
		b.droppedRefs[id]++
	}
}

// writeBodyRefs updates the reference counts, and deletes the bodies that no entry refers to any more.
func (b *batch) writeBodyRefs() {
	for id, dropped := range b.droppedRefs {
		if body := b.recent.findBody(id); body != nil {
			b.dropRecentRefs(body, dropped)
		} else {
			b.dropStoredRefs(id, dropped)
		}
	}
	clear(b.droppedRefs)
}

func (b *batch) dropRecentRefs(body *recentBody, dropped uint64) {
	if body.refs > dropped {
		body.refs -= dropped
		b.logSet(idKey(b.key, refsSpace, body.id), appendInts(b.value[:0], body.refs))
		return
	}
	b.logDelete(idKey(b.key, refsSpace, body.id))
	b.logDelete(idKey(b.key, bodySpace, body.id))
	b.recent.removeBody(body)
}

func (b *batch) dropStoredRefs(id, dropped uint64) {
	var refs uint64
	b.key = idKey(b.key, refsSpace, id)
	_, err := get(b.db, b.key, func(d *decoder) { refs = d.uint() })
	b.check(err)
	if refs > dropped {
		b.set(b.key, appendInts(b.value[:0], refs-dropped))
		return
	}
	b.delete(b.key)
	key := idKey(nil, bodySpace, id)
	_, err = get(b.db, key, func(d *decoder) { b.dropMessage(key, d) })
	b.check(err)
	b.singleDelete(key)
}
