package hookcall

import (
	"hash/maphash"
	"slices"

	"github.com/weirmq/weir/core/mqtt"
	"github.com/weirmq/weir/plugins"
)

// AuthzCacheSize is the number of entries in an AuthzCache.
const AuthzCacheSize = 6

// AuthzCache remembers the last few accesses of one client that stable hooks have allowed; see hook.Hooks.Stable.
// An entry is valid until the chain of hooks changes. The cache holds 64-bit hashes under a secret seed, so it
// mistakes another topic for a cached one about once in 10^18 tries.
type AuthzCache struct {
	generation uint64
	keys       [AuthzCacheSize]AuthzKey // the newest first
}

// AuthzKey identifies an access. It is never 0, which marks an empty entry.
type AuthzKey uint64

var seed = maphash.MakeSeed()

// NewAuthzKey returns the key for publishing to a topic. The key for receiving has QoS 0 and no retain flag.
func NewAuthzKey(topic []byte, qos mqtt.QoS, retain bool) AuthzKey {
	key := AuthzKey(maphash.Bytes(seed, topic)) + 4*AuthzKey(qos)
	if retain {
		key += 2
	}
	return key | 1
}

// Has reports whether the access was allowed by the chain as it is now. It may be called on nil.
func (c *AuthzCache) Has(key AuthzKey, hooks *plugins.Chain) bool {
	return c != nil && slices.Contains(c.keys[:], key) && c.generation == hooks.Generation()
}

// Cacheable reports whether an answered call has been allowed, and by stable hooks alone.
func Cacheable(call *plugins.Call) bool { return call.Lasts != 0 }

// Add remembers the access of a Cacheable call, in place of the oldest.
func (c *AuthzCache) Add(key AuthzKey, call *plugins.Call) {
	if c.generation != call.Lasts {
		*c = AuthzCache{generation: call.Lasts}
	}
	if c.keys[0] != key { // one batch of calls may have the same access many times
		copy(c.keys[1:], c.keys[:])
		c.keys[0] = key
	}
}
