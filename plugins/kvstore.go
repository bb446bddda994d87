package plugins

import (
	"bytes"
	"fmt"
	"hash/maphash"
	"math"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
)

// kvStore holds a plugin's keys and values. Expired keys are removed a few at a time, when new keys are added.
type kvStore struct {
	now    func() time.Duration
	seed   maphash.Seed
	bytes  atomic.Int64
	shards [64]kvShard
}

type kvShard struct {
	mu      sync.Mutex
	entries map[string]*entry
}

type entry struct {
	value   []byte // immutable; nil for a number
	number  int64
	expires time.Duration
}

// entryCost is the approximate size of an entry, without its key and value.
const entryCost = 128

var (
	errStateFull = fmt.Errorf("%w in the plugin's state", hook.ErrFull)
	errNoNumber  = fmt.Errorf("%w: the value is not a number", hook.ErrInvalid)
)

func newKVStore(now func() time.Duration) *kvStore {
	return &kvStore{now: now, seed: maphash.MakeSeed()}
}

// lock locks the key's shard. It returns the shard and the key's entry, which is nil if the key is
// missing or has expired.
func (s *kvStore) lock(key string) (*kvShard, *entry) {
	sh := &s.shards[maphash.String(s.seed, key)%uint64(len(s.shards))]
	sh.mu.Lock()
	e := sh.entries[key]
	if e != nil && e.expires <= s.now() {
		s.remove(sh, key, e)
		e = nil
	}
	return sh, e
}

func (s *kvStore) remove(sh *kvShard, key string, e *entry) {
	delete(sh.entries, key)
	s.bytes.Add(-int64(entryCost + len(key) + len(e.value)))
}

// sweep examines up to n entries of a shard, from a random position, and removes the expired entries.
func (s *kvStore) sweep(sh *kvShard, n int) {
	now := s.now()
	for key, e := range sh.entries {
		if e.expires <= now {
			s.remove(sh, key, e)
		}
		n--
		if n == 0 {
			return
		}
	}
}

// reserve adds n bytes to the store's size, and reports false if they would exceed limit. locked is
// the shard that the caller has locked.
func (s *kvStore) reserve(locked *kvShard, n int, limit int64) bool {
	if n > 0 && s.bytes.Load()+int64(n) > limit {
		s.sweep(locked, 64)
		for i := range s.shards {
			if sh := &s.shards[i]; sh != locked && sh.mu.TryLock() {
				s.sweep(sh, 4)
				sh.mu.Unlock()
			}
		}
	}
	if s.bytes.Add(int64(n)) > limit && n > 0 {
		s.bytes.Add(-int64(n))
		return false
	}
	return true
}

// put replaces old, which may be nil, with a new entry that expires after ttl.
func (s *kvStore) put(sh *kvShard, key string, old *entry, value []byte, ttl time.Duration, limit int64) (*entry, error) {
	if ttl < 0 {
		return nil, fmt.Errorf("%w: the time to live is negative", hook.ErrInvalid)
	}
	growth := entryCost + len(key) + len(value)
	if old != nil {
		growth = len(value) - len(old.value)
		defer func(expires time.Duration) { old.expires = expires }(old.expires)
		old.expires = math.MaxInt64 // so that the sweeps in reserve do not remove old
	} else {
		s.sweep(sh, 2)
	}
	if !s.reserve(sh, growth, limit) {
		return nil, errStateFull
	}
	e := &entry{value: bytes.Clone(value), expires: math.MaxInt64}
	if now := s.now(); ttl > 0 && ttl < math.MaxInt64-now {
		e.expires = now + ttl
	}
	if sh.entries == nil {
		sh.entries = map[string]*entry{}
	}
	sh.entries[strings.Clone(key)] = e
	return e, nil
}

func (s *kvStore) get(key string) ([]byte, bool) {
	sh, e := s.lock(key)
	defer sh.mu.Unlock()
	switch {
	case e == nil:
		return nil, false
	case e.value == nil:
		return strconv.AppendInt(nil, e.number, 10), true
	}
	return e.value, true
}

func (s *kvStore) set(key string, value []byte, ttl time.Duration, limit int64) error {
	if value == nil {
		value = []byte{}
	}
	sh, old := s.lock(key)
	defer sh.mu.Unlock()
	_, err := s.put(sh, key, old, value, ttl, limit)
	return err
}

func (s *kvStore) delete(key string) {
	sh, e := s.lock(key)
	defer sh.mu.Unlock()
	if e != nil {
		s.remove(sh, key, e)
	}
}

func (s *kvStore) increment(key string, delta int64, ttl time.Duration, limit int64) (_ int64, err error) {
	sh, e := s.lock(key)
	defer sh.mu.Unlock()
	switch {
	case e == nil:
		if e, err = s.put(sh, key, nil, nil, ttl, limit); err != nil {
			return 0, err
		}
	case e.value != nil:
		if len(e.value) > 20 {
			return 0, errNoNumber
		}
		if e.number, err = strconv.ParseInt(string(e.value), 10, 64); err != nil {
			return 0, errNoNumber
		}
		s.bytes.Add(-int64(len(e.value)))
		e.value = nil
	}
	sum := e.number + delta
	if sum < e.number != (delta < 0) {
		return 0, fmt.Errorf("%w: the sum would overflow", hook.ErrInvalid)
	}
	e.number = sum
	return sum, nil
}
