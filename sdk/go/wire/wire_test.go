package wire

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"
	"pgregory.net/rapid"

	"github.com/weirmq/weir/sdk/go/hook"
)

// These tests compare the direct encoding and decoding with the generated code.

func drawCall(t *rapid.T) *hook.Call {
	c := &hook.Call{Kind: 1 << rapid.IntRange(0, 9).Draw(t, "kind"), Client: new(rapid.Make[hook.Client]().Draw(t, "client"))}
	switch {
	case c.Kind == hook.Authenticate:
		text := func() string { return rapid.String().Draw(t, "text") }
		c.Login = &hook.Login{
			Password: []byte(text()), CleanStart: true, KeepAlive: 1<<16 - 1, SessionExpiry: 1<<32 - 1, Reauthentication: true, Method: text(),
			Data: []byte(text()), State: []byte(text()), UserProperties: rapid.Make[hook.Pairs]().Draw(t, "pairs"), Expires: time.UnixMilli(1 << 62),
		}
	case c.Kind == hook.Transform:
		if c.Message = rapid.Make[hook.Message]().Draw(t, "message"); !c.Message.Properties.Expires {
			c.Message.Properties.Expiry = 0
		}
	case c.Kind&hook.Events != 0:
		c.Event = &hook.Event{Time: time.UnixMilli(-1), Resumed: true, QoS: 2, Topic: rapid.String().Draw(t, "topic"), Cause: "\xff", Group: "g"}
	default:
		c.Access = rapid.Make[hook.Access]().Draw(t, "access")
		c.Access.Size &= 1<<28 - 1
	}
	return c
}

func generatedCall(c *hook.Call) *Call {
	k, a := c.Client, &c.Access
	call := &Call{Hook: Hook(c.Kind), Client: &Client{
		Id: k.ID, Username: k.Username, Address: []byte(k.Address), Listener: []byte(k.Listener), Certificate: []byte(k.Certificate),
		Version: uint32(k.Version), Attributes: EncodePairs(k.Attributes),
	}}
	switch {
	case c.Login != nil:
		call.Login = encodeLogin(c.Login)
	case c.Event != nil:
		call.Event = encodeEvent(c.Event)
	case c.Kind == hook.Transform:
		call.Message = EncodeMessage(&c.Message)
	default:
		call.Access = &Access{Topic: a.Topic, Group: a.Group, Qos: uint32(a.QoS), Retain: a.Retain, Will: a.Will, Size: uint32(a.Size), Granted: a.Granted}
	}
	return call
}

func describe(c *hook.Call) string {
	return fmt.Sprintf("%v %+v %+v %+v %+v %+v", c.Kind, c.Client, c.Login, c.Access, c.Message, c.Event)
}

func TestCalls(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := drawCall(t)
		want := &Batch{Id: 1 << 63, TimeoutMs: 1001, Calls: []*Call{generatedCall(c), generatedCall(c)}}
		want.Calls[1].Client = nil
		size := CallSize(c, nil) + CallSize(c, c)
		encoded, err := EncodeBatch(1<<63, time.Second, []*hook.Call{c, c}, size)
		var got ToPlugin
		if err != nil || proto.Unmarshal(encoded, &got) != nil || !proto.Equal(&got, &ToPlugin{Batches: []*Batch{want}}) {
			t.Fatalf("got %v, %v; want %v", &got, err, want)
		}
		if len(encoded) > size+5*fieldRoom {
			t.Fatalf("the batch takes %d bytes, and its calls were said to take %d", len(encoded), size)
		}

		encoded, _ = proto.Marshal(want)
		id, timeout, calls, err := SplitBatch(encoded)
		if id != 1<<63 || timeout != 1001*time.Millisecond || len(calls) != 2 || err != nil {
			t.Fatal(id, timeout, len(calls), err)
		}
		client := &hook.Client{ID: "the previous one"}
		for _, encoded := range calls {
			decoded := &hook.Call{Client: client}
			if err := DecodeCall(encoded, decoded); err != nil || describe(decoded) != describe(c) {
				t.Fatalf("got %s, %v; want %s", describe(decoded), err, describe(c))
			}
		}
	})
}

func TestAnswers(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c, verdict := drawCall(t), rapid.Make[hook.Verdict]().Draw(t, "verdict")
		answer := &Answer{Decision: Decision(verdict.Decision), Code: uint32(verdict.Code), Reason: []byte(verdict.Reason), Note: []byte(verdict.Note)}
		before := *c
		switch c.Kind {
		case hook.Authenticate:
			answer.Login = encodeLoginChange(c.Client, c.Login)
			before.Client, before.Login = new(*c.Client), new(*c.Login)
			before.Client.Username, before.Client.Attributes, before.Login.State, before.Login.Expires = "old", hook.Pairs{{}}, []byte("old"), time.Time{}
		case hook.AuthorizeSubscribe:
			answer.Qos, before.Access.QoS = new(uint32(c.Access.QoS)), 255
		case hook.Transform:
			answer.Message, before.Message = EncodeMessage(&c.Message), hook.Message{Topic: "old", Payload: []byte("old"), Retain: true}
		}
		want := &Answers{Batch: 7, Answers: []*Answer{answer, {Error: []byte{}}}}

		part := NewPart(7, 0)
		part.Answer(c, verdict, c.Kind == hook.Transform)
		part.Fail(errors.New(""))
		var got ToBroker
		if err := proto.Unmarshal(part.End(), &got); err != nil || !proto.Equal(&got, &ToBroker{Answers: []*Answers{want}}) {
			t.Fatalf("got %v, %v; want %v", &got, err, want)
		}

		encoded, _ := proto.Marshal(want)
		batch, answers, err := SplitAnswers(encoded)
		if batch != 7 || len(answers) != 2 || err != nil {
			t.Fatal(batch, len(answers), err)
		}
		if v, err := ApplyAnswer(answers[0], &before); err != nil || v != verdict || describe(&before) != describe(c) {
			t.Fatalf("got %+v, %v, %s; want %+v, %s", v, err, describe(&before), verdict, describe(c))
		}
		if _, err := ApplyAnswer(answers[1], &before); err == nil {
			t.Fatal("an error without a text was lost")
		}
	})
}

type recorder struct {
	Stream
	sizes chan int
}

func (r recorder) SendMsg(m any) error {
	encoded, err := Codec.Marshal(m)
	r.sizes <- encoded.Len()
	return err
}

func TestPumpMergesWhatIsWaiting(t *testing.T) {
	pieces, done, r := make(chan int, 8), make(chan struct{}), recorder{sizes: make(chan int)}
	for _, size := range []int{1, 0, 2, 2 * mergeBytes, 3, 4} {
		pieces <- size
	}
	defer close(done)
	go func() { _ = Pump(r, pieces, func(size int) []byte { return make([]byte, size) }, done) }()
	for _, want := range []int{3, 2 * mergeBytes, 7} {
		if got := <-r.sizes; got != want {
			t.Errorf("got a message of %d bytes; want %d", got, want)
		}
	}
}
