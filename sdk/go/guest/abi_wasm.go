package guest

import (
	"encoding/binary"
	"slices"
	"unsafe"

	"github.com/weirmq/weir/sdk/go/hook"
)

// This file is the imports of the Wasm ABI, version 1, and the ways to move values through them.

type field uint32

const (
	fieldReason field = iota + 1
	fieldNote
	fieldAddress
	fieldListener
	fieldCertificate
	fieldAttributes
	fieldUsername
	fieldExpires
	fieldKeepAlive
	fieldSessionExpiry
	fieldAuthMethod
	fieldAuthData
	fieldAuthState
	fieldGroup
	fieldQoS
	fieldRetain
	fieldTopic
	fieldPayload
	fieldUserProperties
	fieldContentType
	fieldResponseTopic
	fieldCorrelationData
	fieldMessageExpiry
	fieldPayloadUTF8
	fieldCause
	fieldTime
)

//go:wasmimport weir declare_filter
func declareFilter(filter string)

//go:wasmimport weir declare_method
func declareMethod(method string)

//go:wasmimport weir declare_hooks
func declareHooks(hooks uint32)

//go:wasmimport weir declare_stable
func declareStable(hooks uint32)

//go:wasmimport weir setting
func setting(key string, out *byte, capacity uint32) int32

//go:wasmimport weir log
func writeLog(level uint32, text string)

//go:wasmimport weir get
func get(f field, out *byte, capacity uint32) int32

//go:wasmimport weir get_int
func getInt(f field) int64

//go:wasmimport weir set
func set(f field, value string)

//go:wasmimport weir set_int
func setInt(f field, number int64)

//go:wasmimport weir state_get
func stateGet(key string, out *byte, capacity uint32) int32

//go:wasmimport weir state_set
func stateSet(key, value string, ttl int64) int32

//go:wasmimport weir state_delete
func stateDelete(key string)

//go:wasmimport weir state_increment
//go:noescape
func stateIncrement(key string, delta, ttl int64, sum *int64) int32

//go:wasmimport weir count
func count(name string, delta uint64) int32

//go:wasmimport weir publish
func publish(topic, payload string, qos, retain uint32) int32

// lend passes bytes to an import, which copies them.
func lend(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// scratch takes what the imports return. An instance has one thread, so one is enough.
var scratch = make([]byte, 1024)

// fetch returns a value that lasts until the next fetch, or nil if there is none.
func fetch(read func(out *byte, capacity uint32) int32) []byte {
	// Another instance may lengthen a value of the state between two tries.
	for out := scratch; ; {
		switch n := int(read(&out[0], uint32(len(out)))); {
		case n < 0:
			return nil
		case n <= len(out):
			return out[:n]
		default:
			out = make([]byte, n)
		}
	}
}

func (f field) borrow() []byte {
	return fetch(func(out *byte, capacity uint32) int32 { return get(f, out, capacity) })
}

func (f field) text() string  { return string(f.borrow()) }
func (f field) bytes() []byte { return slices.Clone(f.borrow()) }

func (f field) pairs() (pairs hook.Pairs) {
	encoded := f.borrow()
	all, at := string(encoded), 0
	next := func() string {
		start := at + 4
		at = start + int(binary.LittleEndian.Uint32(encoded[at:]))
		return all[start:at]
	}
	for at < len(all) {
		pairs = append(pairs, hook.Pair{Name: next(), Value: next()})
	}
	return pairs
}

func (f field) updateText(was, now string) {
	if was != now {
		set(f, now)
	}
}

func (f field) updateBytes(was, now []byte) { f.updateText(lend(was), lend(now)) }

func (f field) updateInt(was, now int64) {
	if was != now {
		setInt(f, now)
	}
}

func (f field) updatePairs(was, now hook.Pairs) {
	if slices.Equal(was, now) {
		return
	}
	encoded := scratch[:0]
	for _, p := range now {
		encoded = append(binary.LittleEndian.AppendUint32(encoded, uint32(len(p.Name))), p.Name...)
		encoded = append(binary.LittleEndian.AppendUint32(encoded, uint32(len(p.Value))), p.Value...)
	}
	set(f, lend(encoded))
}

func bit(set bool) int64 {
	if set {
		return 1
	}
	return 0
}
