package store

import (
	"runtime"
	"sync"
	"weak"
)

// inUse finds the large messages that some reader still holds, so that a fleet fetching the
// same one costs one copy. It keeps none alive.
type inUse struct{ messages sync.Map }

func (c *inUse) get(id uint64) *Message {
	found, _ := c.messages.Load(id)
	pointer, _ := found.(weak.Pointer[Message])
	return pointer.Value()
}

// keep is m.Keep, for a message that is known by id.
func (c *inUse) keep(id uint64, m *Message) *Message {
	if m.Size() < LargeMessage {
		return m.Keep()
	}
	if held := c.get(id); held != nil {
		return held
	}
	m = m.Keep()
	pointer := weak.Make(m)
	c.messages.Store(id, pointer)
	runtime.AddCleanup(m, func(id uint64) { c.messages.CompareAndDelete(id, pointer) }, id)
	return m
}
