package store

import "github.com/weirmq/weir/sdk/go/hook"

// A profile is what hooks know about a client, apart from its client id and user name. It is optional in the stored
// value of a session or will: the value may end before it.

func appendProfile(dst []byte, c *hook.Client) []byte {
	dst = appendInts(dst, flag(c != nil))
	if c == nil {
		return dst
	}
	dst = appendBytes(appendBytes(appendBytes(dst, c.Address), c.Listener), c.Certificate)
	dst = appendInts(dst, uint64(c.Version), uint64(len(c.Attributes)))
	for _, a := range c.Attributes {
		dst = appendBytes(appendBytes(dst, a.Name), a.Value)
	}
	return dst
}

func (d *decoder) profile(id, username string) *hook.Client {
	if len(d.b) == 0 || !d.bool() {
		return nil
	}
	c := &hook.Client{
		ID: id, Username: username, Address: d.string(), Listener: d.string(), Certificate: d.string(),
		Version: uint8(d.uint()),
	}
	for range d.count() {
		c.Attributes = append(c.Attributes, hook.Pair{Name: d.string(), Value: d.string()})
	}
	return c
}

func profileWeight(c *hook.Client) (n int) {
	if c == nil {
		return 0
	}
	for _, a := range c.Attributes {
		n += len(a.Name) + len(a.Value)
	}
	return n + len(c.Address) + len(c.Listener) + len(c.Certificate)
}
