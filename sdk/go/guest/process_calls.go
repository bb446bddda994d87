//go:build !wasm

package guest

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/weirmq/weir/sdk/go/hook"
	"github.com/weirmq/weir/sdk/go/wire"
)

// A batch's answers go early once they are this large, or this old. So memory stays bounded, and a
// batch that runs out of time does not lose what it has done.
const (
	partBytes = 256 << 10
	partAge   = 5 * time.Millisecond
)

// run answers a batch's calls in order.
func (s *session) run(batch *wire.Batch) {
	ctx, cancel := context.WithTimeout(context.Background(), time.Duration(batch.TimeoutMs)*time.Millisecond)
	defer cancel()
	var (
		hooks   = s.hooks.Load()
		muted   = hook.AuthorizeReceive.Context(ctx)
		answers = make([]wire.Answer, len(batch.Calls))
		part    = &wire.Answers{Batch: batch.Id, Answers: make([]*wire.Answer, 0, len(answers))}
		size    int
		since   = time.Now()
		client  hook.Client
	)
	for i, call := range batch.Calls {
		if call.Client != nil {
			client = decodeClient(call.Client)
		}
		a := &answers[i]
		switch c := decodeCall(call, client); {
		case ctx.Err() != nil:
			a.Error = []byte("the time ran out before the call's turn")
		case c.Kind.MayPublish():
			answer(ctx, hooks, c, call, a)
		default:
			answer(muted, hooks, c, call, a)
		}
		n := proto.Size(a)
		if n > maxMessage {
			n, *a = 0, wire.Answer{Error: fmt.Appendf(nil, "the answer takes %d bytes; the limit is %d", n, maxMessage)}
		}
		part.Answers, size = append(part.Answers, a), size+n
		if i == len(answers)-1 || size > partBytes || time.Since(since) > partAge {
			s.send(&wire.ToBroker{Answers: []*wire.Answers{part}})
			clear(answers[i+1-len(part.Answers) : i+1])
			part.Answers, size, since = part.Answers[:0], 0, time.Now()
		}
	}
}

func decodeClient(c *wire.Client) hook.Client {
	return hook.Client{
		ID: c.Id, Username: c.Username, Address: string(c.Address), Listener: string(c.Listener),
		Certificate: string(c.Certificate), Version: uint8(c.Version), Attributes: wire.DecodePairs(c.Attributes),
	}
}

// decodeCall shares with its arguments nothing that the hook can write to and that is read again.
func decodeCall(call *wire.Call, client hook.Client) *hook.Call {
	client.Attributes = slices.Clone(client.Attributes)
	c := &hook.Call{Kind: hook.Kind(call.Hook), Client: &client}
	if a := call.Access; a != nil {
		c.Access = hook.Access{Topic: a.Topic, Group: a.Group, QoS: uint8(a.Qos), Retain: a.Retain, Will: a.Will, Size: int(a.Size), Granted: a.Granted}
	}
	if m := call.Message; m != nil {
		c.Message = wire.DecodeMessage(m)
		c.Message.Payload, c.Message.Properties.CorrelationData = bytes.Clone(m.Payload), bytes.Clone(m.CorrelationData)
	}
	if l := call.Login; l != nil {
		c.Login = &hook.Login{
			Password: l.Password, CleanStart: l.CleanStart, KeepAlive: uint16(l.KeepAlive), SessionExpiry: l.SessionExpiry,
			UserProperties: wire.DecodePairs(l.UserProperties), Method: l.Method, Data: l.Data,
			Reauthentication: l.Reauthentication, State: l.State,
		}
		if l.ExpiresUnixMs != 0 {
			c.Login.Expires = time.UnixMilli(l.ExpiresUnixMs)
		}
	}
	if e := call.Event; e != nil {
		c.Event = &hook.Event{
			Time: time.UnixMilli(e.TimeUnixMs), Resumed: e.Resumed, Topic: e.Topic, QoS: uint8(e.Qos), Cause: string(e.Cause), Group: e.Group,
		}
	}
	return c
}

// answer runs the hook on c, which was decoded from call, and fills in a.
func answer(ctx context.Context, hooks *hook.Hooks, c *hook.Call, call *wire.Call, a *wire.Answer) {
	verdict, err := hooks.Invoke(ctx, c)
	if err != nil {
		a.Error = []byte(err.Error())
		return
	}
	a.Decision, a.Code = wire.Decision(verdict.Decision), uint32(verdict.Code)
	a.Reason, a.Note = []byte(verdict.Reason), []byte(verdict.Note)
	switch {
	case c.Kind == hook.Authenticate:
		a.Login = &wire.LoginChange{
			Username: []byte(c.Client.Username), Attributes: &wire.LoginChange_Attributes{Pairs: wire.EncodePairs(c.Client.Attributes)},
			State: append([]byte{}, c.Login.State...), Reply: c.Login.Reply, ExpiresUnixMs: new(deadline(c.Login.Expires)),
		}
	case c.Kind == hook.AuthorizeSubscribe:
		a.Qos = new(uint32(c.Access.QoS))
	case c.Kind == hook.Transform && verdict.Decision <= hook.Allowed && changed(call.Message, &c.Message):
		a.Message = wire.EncodeMessage(&c.Message)
	}
}

func changed(was *wire.Message, m *hook.Message) bool {
	p := &m.Properties
	samePair := func(a *wire.Pair, b hook.Pair) bool { return string(a.Name) == b.Name && string(a.Value) == b.Value }
	return string(was.Topic) != m.Topic || !bytes.Equal(was.Payload, m.Payload) || was.Qos != uint32(m.QoS) || was.Retain != m.Retain ||
		string(was.ContentType) != p.ContentType || string(was.ResponseTopic) != p.ResponseTopic ||
		!bytes.Equal(was.CorrelationData, p.CorrelationData) || !slices.EqualFunc(was.UserProperties, p.User, samePair) ||
		(was.Expiry != nil) != p.Expires || was.GetExpiry() != p.Expiry || was.Utf8 != p.UTF8
}
