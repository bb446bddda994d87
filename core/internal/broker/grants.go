package broker

import (
	"hash/maphash"
	"slices"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/plugins"
)

// grants remembers a client's last few accesses that the hooks have allowed for as long as they
// stay as they are; see hook.Hooks.Stable. It holds 64-bit hashes under a secret seed, so another
// topic passes for one of them about once in 10^18 tries.
type grants struct {
	generation uint64
	keys       [6]grantKey
	last       int
}

// grantKey is never 0.
type grantKey uint64

func (b *Broker) grantKey(topic []byte, qos mqtt.QoS, retain bool) grantKey {
	key := grantKey(maphash.Bytes(b.grantSeed, topic)) + 4*grantKey(qos)
	if retain {
		key += 2
	}
	return key | 1
}

// has may be called on nil.
func (g *grants) has(b *Broker, key grantKey) bool {
	return g != nil && slices.Contains(g.keys[:], key) && g.generation == b.hooks.Generation()
}

// with returns the grants, which may have been nil, with an answered call's if that lasts.
func (g *grants) with(call *plugins.Call, key grantKey) *grants {
	switch {
	case call.Lasts == 0:
		return g
	case g == nil:
		g = &grants{generation: call.Lasts}
	case g.generation != call.Lasts:
		*g = grants{generation: call.Lasts}
	case g.keys[g.last] == key: // from the same batch
		return g
	}
	at := g.last + 1
	if at == len(g.keys) {
		at = 0
	}
	g.keys[at], g.last = key, at
	return g
}
