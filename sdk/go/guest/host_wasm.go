package guest

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
)

// wasmHost implements hook.Host with the imports of the Wasm ABI.
type wasmHost struct{}

func (wasmHost) Setting(key string) (string, bool) {
	value := fetch(func(out *byte, capacity uint32) int32 { return setting(key, out, capacity) })
	return string(value), value != nil
}

func (wasmHost) Log(level hook.Level, text string) { writeLog(uint32(min(level, hook.Error)), text) }

func (wasmHost) Get(key string) ([]byte, bool) {
	value := fetch(func(out *byte, capacity uint32) int32 { return stateGet(key, out, capacity) })
	return slices.Clone(value), value != nil
}

func (wasmHost) Set(key string, value []byte, ttl time.Duration) error {
	return statusError(stateSet(key, asString(value), milliseconds(ttl)))
}

func (wasmHost) Delete(key string) { stateDelete(key) }

func (wasmHost) Increment(key string, delta int64, ttl time.Duration) (sum int64, err error) {
	if err := statusError(stateIncrement(key, delta, milliseconds(ttl), &sum)); err != nil {
		return 0, err
	}
	return sum, nil
}

func (wasmHost) Count(name string, delta uint64) error { return statusError(count(name, delta)) }

func (wasmHost) Publish(ctx context.Context, m hook.Message) error {
	if hook.Muted(ctx) {
		return hook.ErrForbidden
	}
	if p := &m.Properties; p.ContentType != "" || p.ResponseTopic != "" || len(p.CorrelationData) > 0 || len(p.User) > 0 || p.Expires || p.UTF8 {
		return fmt.Errorf("%w: a WebAssembly plugin cannot publish a message with properties; leave them out, or build it as a process", hook.ErrInvalid)
	}
	return statusError(publish(m.Topic, asString(m.Payload), uint32(m.QoS), uint32(bit(m.Retain))))
}

func statusError(status int32) error {
	switch status {
	case 0:
		return nil
	case -2:
		return hook.ErrFull
	case -4:
		return hook.ErrForbidden
	default:
		return hook.ErrInvalid
	}
}
