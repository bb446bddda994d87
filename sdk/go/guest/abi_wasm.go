package guest

import (
	"encoding/binary"
	"slices"
	"unsafe"

	"github.com/weirmq/weir/sdk/go/hook"
)

// This file declares the imports of version 1 of the Wasm ABI, and the helpers that pass values through them.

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

// asString returns b as a string without copying it, to pass it to an import. The import makes its own copy.
func asString(b []byte) string { return unsafe.String(unsafe.SliceData(b), len(b)) }

// scratch is the buffer that the imports write their results to. An instance has a single thread,
// so a single buffer is enough.
var scratch = make([]byte, 1024)

// fetch calls an import that returns a value. The result is valid until the next fetch, and is nil
// if there is no value.
func fetch(read func(out *byte, capacity uint32) int32) []byte {
	// Loop, because another instance may make a value in the state longer between two calls.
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

func (f field) updateBytes(was, now []byte) { f.updateText(asString(was), asString(now)) }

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
	set(f, asString(encoded))
}

func bit(set bool) int64 {
	if set {
		return 1
	}
	return 0
}
