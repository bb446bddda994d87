package process

import (
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/proto"

	"github.com/weirmq/weir/internal/plugintest"
	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
	"github.com/weirmq/weir/sdk/go/wire"
)

// recording is a stream that returns the given messages as if from a plugin, and then ends.
type recording struct {
	wire.Plugin_SessionClient
	messages [][]byte
}

func (r *recording) RecvMsg(to any) error {
	if len(r.messages) == 0 {
		return io.EOF
	}
	next := r.messages[0]
	r.messages = r.messages[1:]
	return wire.Codec.Unmarshal(mem.BufferSlice{mem.SliceBuffer(next)}, to)
}

// feed makes the session receive messages, and consumes its replies meanwhile.
func (s *session) feed(t *testing.T, messages ...[]byte) (ok bool) {
	received := make(chan error)
	go func() { received <- s.receive(&recording{messages: messages}) }()
	for {
		select {
		case p := <-s.out:
			if err := proto.Unmarshal(s.encode(p), new(wire.ToPlugin)); err != nil {
				t.Errorf("a reply cannot be read: %v", err)
			}
		case err := <-received:
			if strings.ContainsAny(err.Error(), "\n") {
				t.Errorf("got the error %q", err)
			}
			return strings.Contains(err.Error(), "ended its stream")
		}
	}
}

func sessionSeeds(f *testing.F) {
	encode := func(m *wire.ToBroker) []byte {
		encoded, _ := proto.Marshal(m)
		return encoded
	}
	key, m := []byte("key"), wire.EncodeMessage(&plugintest.Call(hook.Transform).Message)
	requests := []*wire.Request{
		{Id: 1},
		{Id: 2, Function: &wire.Request_Log_{Log: &wire.Request_Log{Level: 9, Text: key}}},
		{Id: 3, Function: &wire.Request_Set_{Set: &wire.Request_Set{Key: key, Value: []byte("1"), TtlMs: 1 << 62}}},
		{Id: 4, Function: &wire.Request_Increment_{Increment: &wire.Request_Increment{Key: key, Delta: 1}}},
		{Id: 5, Function: &wire.Request_Get_{Get: &wire.Request_Get{Key: key}}},
		{Function: &wire.Request_Delete_{Delete: &wire.Request_Delete{Key: key}}},
		{Id: 6, Function: &wire.Request_Count_{Count: &wire.Request_Count{Name: key, Delta: 1}}},
		{Id: 7, Function: &wire.Request_Publish_{Publish: &wire.Request_Publish{Message: m, Hook: 2}}},
	}
	ready := encode(&wire.ToBroker{Requests: requests, Ready: &wire.Ready{Hooks: 1023, Stable: 2, Filters: [][]byte{[]byte("#")}, Methods: [][]byte{[]byte("method")}}})
	m.Qos = 2
	login := &wire.LoginChange{Username: key, Attributes: &wire.LoginChange_Attributes{Pairs: m.UserProperties}, State: key, Reply: key, ExpiresUnixMs: new(int64(1))}
	for kind := range uint8(5) {
		for decision := range wire.Decision(6) {
			answer := &wire.Answer{Decision: decision, Code: 0x97, Reason: key, Login: login, Qos: new(uint32(1)), Message: m}
			part := encode(&wire.ToBroker{Requests: requests[7:], Answers: []*wire.Answers{{Batch: 1, Answers: []*wire.Answer{answer}}}, Pong: true})
			f.Add(kind, ready, part, part)
		}
	}
	for _, wrong := range [][]byte{
		ready,
		{0x1A, 1, 8},
		{0x0A},
		encode(&wire.ToBroker{Ready: &wire.Ready{Error: []byte("no\nluck")}}),
		encode(&wire.ToBroker{Answers: []*wire.Answers{{Batch: 1, Answers: []*wire.Answer{{}, {Error: key}, {}}}}}),
		encode(&wire.ToBroker{Answers: []*wire.Answers{{Batch: 1, Answers: []*wire.Answer{{}, {Error: key}}}}}),
	} {
		f.Add(uint8(4), wrong, []byte{}, []byte{})
		f.Add(uint8(4), ready, wrong, wrong)
	}
}

// FuzzSession makes a plugin send arbitrary messages: one during its setup, and then two in answer
// to a batch of two calls.
func FuzzSession(f *testing.F) {
	sessionSeeds(f)
	chain, runs := plugintest.NewChain(f), 0
	f.Fuzz(func(t *testing.T, number uint8, setup, first, second []byte) {
		runs++
		name, kind := fmt.Sprint(runs), plugintest.Kind(number%5) // a new name gives the plugin a new state
		if err := chain.Set(); err != nil {
			t.Fatal(err)
		}
		defer plugintest.Attach(t, chain)()
		s := newSession(chain.Host(name, plugins.HostOptions{MaxState: 1 << 10}), Options{Timeout: time.Hour, Concurrency: 1, MaxCalls: 2, MaxBytes: 1})
		if !s.feed(t, setup) || s.maxMessage == 0 {
			return
		}
		p := newSupervisor(name, s)
		if err := chain.Set(plugins.Link{Name: name, Plugin: p}); err != nil {
			t.Fatalf("it is ready, but cannot be linked: %v", err)
		}
		calls, done := []*plugins.Call{plugintest.Call(kind), plugintest.Call(kind)}, make(chan struct{})
		chain.Submit(calls, func() { close(done) })
		for sent := false; !sent; {
			select {
			case piece := <-s.out:
				s.encode(piece)
				sent = piece.batch != nil
			case <-done: // the plugin does not have this hook
				return
			}
		}
		s.feed(t, first, second)
		s.end(errClosed)
		<-done
		for _, c := range calls {
			plugintest.CheckAnswer(t, c)
		}
		taken, _ := s.slots.Usage()
		if open := len(s.pending); taken != open || errors.Is(calls[1].Err, plugins.ErrUnavailable) != (open == 1) {
			t.Errorf("%d batches are open, %d slots are taken, and the last call ended in %v", open, taken, calls[1].Err)
		}
	})
}
