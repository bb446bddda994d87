//go:build !wasm

package guest

import (
	"context"
	"fmt"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/weirmq/weir/sdk/go/hook"
	"github.com/weirmq/weir/sdk/go/wire"
)

// processHost implements hook.Host with requests to the broker. A method without a result does not
// wait for a reply: the stream's order ensures that the broker handles its request before anything
// that the plugin sends later.
type processHost struct {
	settings hook.Pairs
	send     func(*wire.ToBroker)
	// counters holds the names that the broker has accepted. Count need not wait for a reply for these names.
	counters sync.Map

	mu      sync.Mutex
	lastID  uint64
	waiting map[uint64]chan *wire.Reply
}

// maxLine is the length at which a log line is cut. It exceeds the broker's own limit, so that the
// broker still sees that a line is too long.
const maxLine = 8 << 10

func (h *processHost) notify(r *wire.Request) { h.send(&wire.ToBroker{Requests: []*wire.Request{r}}) }

// ask sends a request and waits for its reply. It needs no timeout, because the process exits if
// the broker is gone.
func (h *processHost) ask(r *wire.Request) (*wire.Reply, error) {
	if size := proto.Size(r); size > wire.MaxMessage {
		return nil, fmt.Errorf("%w: the request takes %d bytes; the limit is %d", hook.ErrInvalid, size, wire.MaxMessage)
	}
	replied := make(chan *wire.Reply, 1)
	h.mu.Lock()
	if h.waiting == nil {
		h.waiting = map[uint64]chan *wire.Reply{}
	}
	h.lastID++
	r.Id, h.waiting[h.lastID] = h.lastID, replied
	h.mu.Unlock()
	h.notify(r)
	reply := <-replied
	if reply.Status != wire.Status_STATUS_OK {
		return nil, refusal{reply}
	}
	return reply, nil
}

func (h *processHost) deliver(reply *wire.Reply) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if replied := h.waiting[reply.Id]; replied != nil {
		delete(h.waiting, reply.Id)
		replied <- reply
	}
}

// refusal is an error reply from the broker.
type refusal struct{ reply *wire.Reply }

func (r refusal) Error() string { return string(r.reply.Error) }

func (r refusal) Unwrap() error {
	switch r.reply.Status {
	case wire.Status_STATUS_FULL:
		return hook.ErrFull
	case wire.Status_STATUS_FORBIDDEN:
		return hook.ErrForbidden
	default:
		return hook.ErrInvalid
	}
}

func (h *processHost) Setting(key string) (string, bool) { return h.settings.Get(key) }

func (h *processHost) Log(level hook.Level, text string) {
	line := &wire.Request_Log{Level: uint32(level), Text: []byte(text[:min(len(text), maxLine)])}
	h.notify(&wire.Request{Function: &wire.Request_Log_{Log: line}})
}

func (h *processHost) Get(key string) ([]byte, bool) {
	reply, _ := h.ask(&wire.Request{Function: &wire.Request_Get_{Get: &wire.Request_Get{Key: []byte(key)}}})
	return reply.GetValue(), reply.GetValue() != nil
}

func (h *processHost) Set(key string, value []byte, ttl time.Duration) error {
	set := &wire.Request_Set{Key: []byte(key), Value: value, TtlMs: milliseconds(ttl)}
	_, err := h.ask(&wire.Request{Function: &wire.Request_Set_{Set: set}})
	return err
}

func (h *processHost) Delete(key string) {
	h.notify(&wire.Request{Function: &wire.Request_Delete_{Delete: &wire.Request_Delete{Key: []byte(key)}}})
}

func (h *processHost) Increment(key string, delta int64, ttl time.Duration) (int64, error) {
	increment := &wire.Request_Increment{Key: []byte(key), Delta: delta, TtlMs: milliseconds(ttl)}
	reply, err := h.ask(&wire.Request{Function: &wire.Request_Increment_{Increment: increment}})
	return reply.GetSum(), err
}

func (h *processHost) Count(name string, delta uint64) error {
	r := &wire.Request{Function: &wire.Request_Count_{Count: &wire.Request_Count{Name: []byte(name), Delta: delta}}}
	if _, accepted := h.counters.Load(name); accepted {
		h.notify(r)
		return nil
	}
	_, err := h.ask(r)
	if err == nil {
		h.counters.Store(name, nil)
	}
	return err
}

func (h *processHost) Publish(ctx context.Context, m hook.Message) error {
	if hook.Muted(ctx) {
		return hook.ErrForbidden
	}
	_, err := h.ask(&wire.Request{Function: &wire.Request_Publish_{Publish: &wire.Request_Publish{Message: wire.EncodeMessage(&m)}}})
	return err
}
