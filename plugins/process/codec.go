package process

import (
	"errors"
	"math"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
	"github.com/weirmq/weir/sdk/go/wire"
)

const (
	// batchBytes bounds a batch of more than one call.
	batchBytes = 64 << 10
	// batchOverhead is more than what a message adds to its one call.
	batchOverhead = 64
)

// encodeCalls converts the calls that fit a batch, and at least one. They share the calls' bytes.
func encodeCalls(calls []*plugins.Call) (encoded []*wire.Call, size int) {
	encoded = make([]*wire.Call, 0, min(len(calls), 256))
	for i, c := range calls {
		call := encodeCall(&c.Call)
		if i == 0 || c.Client != calls[i-1].Client {
			call.Client = encodeClient(c.Client)
		}
		n := proto.Size(call)
		if i > 0 && size+n > batchBytes {
			break
		}
		encoded, size = append(encoded, call), size+n
	}
	return encoded, size
}

// encodeBatch rounds the time up, so that the broker gives up before the plugin does.
func encodeBatch(id uint64, calls []*wire.Call, deadline time.Time) ([]byte, error) {
	b := &wire.Batch{Id: id, TimeoutMs: uint64(max(time.Until(deadline).Milliseconds(), 0) + 1), Calls: calls}
	return proto.Marshal(&wire.ToPlugin{Batches: []*wire.Batch{b}})
}

func overdue(deadline time.Time) bool { return !time.Now().Before(deadline) }

func encodeClient(c *hook.Client) *wire.Client {
	return &wire.Client{
		Id: c.ID, Username: c.Username, Address: []byte(c.Address), Listener: []byte(c.Listener),
		Certificate: []byte(c.Certificate), Version: uint32(c.Version), Attributes: wire.EncodePairs(c.Attributes),
	}
}

func encodeCall(c *hook.Call) *wire.Call {
	call := &wire.Call{Hook: wire.Hook(c.Kind)}
	switch a, l, e := &c.Access, c.Login, c.Event; {
	case c.Kind == hook.Authenticate:
		call.Login = &wire.Login{
			Password: l.Password, CleanStart: l.CleanStart, KeepAlive: uint32(l.KeepAlive), SessionExpiry: l.SessionExpiry,
			UserProperties: wire.EncodePairs(l.UserProperties), Method: l.Method, Data: l.Data,
			Reauthentication: l.Reauthentication, State: l.State,
		}
		if !l.Expires.IsZero() {
			call.Login.ExpiresUnixMs = max(l.Expires.UnixMilli(), 1) // 0 would be never
		}
	case c.Kind == hook.Transform:
		call.Message = wire.EncodeMessage(&c.Message)
	case c.Kind&hook.Events != 0:
		call.Event = &wire.Event{
			TimeUnixMs: e.Time.UnixMilli(), Resumed: e.Resumed, Topic: e.Topic, Qos: uint32(e.QoS), Cause: []byte(e.Cause), Group: e.Group,
		}
	default:
		call.Access = &wire.Access{
			Topic: a.Topic, Group: a.Group, Qos: uint32(a.QoS), Retain: a.Retain, Will: a.Will, Size: uint32(a.Size), Granted: a.Granted,
		}
	}
	return call
}

// apply leaves the checking to the chain, but lets no number wrap around into a valid one.
func apply(a *wire.Answer, c *plugins.Call) {
	if a.Error != nil {
		c.Err = errors.New(oneLine(string(a.Error[:min(len(a.Error), maxLine)])))
		return
	}
	c.Verdict = hook.Verdict{
		Decision: hook.Decision(min(uint32(a.Decision), math.MaxUint8)), Reason: string(a.Reason), Note: string(a.Note),
	}
	if a.Code <= math.MaxUint8 {
		c.Verdict.Code = uint8(a.Code)
	}
	switch {
	case c.Kind == hook.Authenticate && a.Login != nil:
		applyLogin(a.Login, c.Client, c.Login)
	case c.Kind == hook.AuthorizeSubscribe && a.Qos != nil:
		c.Access.QoS = uint8(min(*a.Qos, uint32(c.Access.QoS)))
	case c.Kind == hook.Transform && a.Message != nil:
		c.Message = wire.DecodeMessage(a.Message)
	}
}

func applyLogin(change *wire.LoginChange, client *hook.Client, login *hook.Login) {
	if change.Username != nil {
		client.Username = string(change.Username)
	}
	if change.Attributes != nil {
		client.Attributes = wire.DecodePairs(change.Attributes.Pairs)
	}
	if change.State != nil {
		login.State = change.State
	}
	login.Reply = change.Reply
	switch expires := change.ExpiresUnixMs; {
	case expires == nil:
	case *expires == 0:
		login.Expires = time.Time{}
	default:
		login.Expires = time.UnixMilli(max(*expires, 1))
	}
}
