package store

import (
	"runtime"
	"sync"
	"weak"
)

// messageCache finds the large messages that are already in memory, so that many clients that read the same message
// share one copy. Its pointers are weak, so it keeps no message alive.
type messageCache struct{ messages sync.Map }

func (c *messageCache) get(id uint64) *Message {
	found, _ := c.messages.Load(id)
	pointer, _ := found.(weak.Pointer[Message])
	return pointer.Value()
}

// keep is like m.Keep, but for a large message it returns the copy that is cached under id, or caches a new one.
func (c *messageCache) keep(id uint64, m *Message) *Message {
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
