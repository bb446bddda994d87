package guest

import (
	"context"
	"os"
	"runtime"
	"slices"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
)

var (
	hooks hook.Hooks
	calls uint
	muted = hook.AuthorizeReceive.Context(context.Background())
)

// failed is the result of an export that has failed. The export sets fieldReason to the cause.
const failed = -1

func serve() {
	os.Stderr.WriteString("This is a plugin for Weir. As WebAssembly, build it with -buildmode=c-shared.\n")
	os.Exit(2)
}

//go:wasmexport weir_abi_1
func version() {}

//go:wasmexport weir_init
func initialize() int32 {
	var err error
	if hooks, err = setUp(wasmHost{}); err != nil {
		set(fieldReason, err.Error())
		return failed
	}
	declareHooks(uint32(hooks.Kinds()))
	declareStable(uint32(hooks.Stable))
	for _, filter := range hooks.Filters {
		declareFilter(filter)
	}
	for _, method := range hooks.Methods {
		declareMethod(method)
	}
	return 0
}

// invoke runs a hook, and returns the export's result.
func invoke(c *hook.Call) int32 {
	// Go on WebAssembly has no preemption. Unless the garbage collector is given time to run, the
	// heap outgrows the memory limit.
	calls++
	if calls%8 == 0 {
		runtime.Gosched()
	}
	ctx := muted
	if c.Kind.MayPublish() {
		ctx = context.Background()
	}
	verdict, err := hooks.Invoke(ctx, c)
	if err != nil {
		set(fieldReason, err.Error())
		return failed
	}
	fieldReason.updateText("", verdict.Reason)
	fieldNote.updateText("", verdict.Note)
	if verdict.Decision == hook.Denied {
		return int32(hook.Denied) | int32(verdict.Code)<<8
	}
	return int32(verdict.Decision)
}

//go:wasmexport weir_authenticate
func authenticate(f *frame) int32 {
	c, _ := f.call()
	c.Login = f.login()
	username, attributes := c.Client.Username, slices.Clone(c.Client.Attributes)
	state, expires := slices.Clone(c.Login.State), deadline(c.Login.Expires)
	result := invoke(c)
	if result != failed {
		fieldUsername.updateText(username, c.Client.Username)
		fieldAttributes.updatePairs(attributes, c.Client.Attributes)
		fieldAuthState.updateBytes(state, c.Login.State)
		fieldAuthData.updateBytes(nil, c.Login.Reply)
		fieldExpires.updateInt(expires, deadline(c.Login.Expires))
	}
	return result
}

// deadline converts t to Unix milliseconds. 0 means never, so a time at the epoch becomes 1.
func deadline(t time.Time) int64 {
	if t.IsZero() {
		return 0
	}
	return max(t.UnixMilli(), 1)
}

func (f *frame) access() *hook.Call {
	c, topic := f.call()
	c.Access = hook.Access{
		Topic: topic, QoS: f.qos, Size: int(f.size),
		Retain: f.has(flagRetain), Will: f.has(flagWill), Granted: f.has(flagGranted),
	}
	return c
}

//go:wasmexport weir_authorize_publish
func authorizePublish(f *frame) int32 { return invoke(f.access()) }

//go:wasmexport weir_authorize_receive
func authorizeReceive(f *frame) int32 { return invoke(f.access()) }

//go:wasmexport weir_authorize_subscribe
func authorizeSubscribe(f *frame) int32 {
	c := f.access()
	c.Access.Group = fieldGroup.text()
	result := invoke(c)
	if result != failed && c.Access.QoS < f.qos {
		setInt(fieldQoS, int64(c.Access.QoS))
	}
	return result
}

//go:wasmexport weir_transform
func transform(f *frame) int32 {
	c, topic := f.call()
	was, m := f.properties(), &c.Message
	makeRoom(f.body.length)
	*m = hook.Message{Topic: topic, Payload: slices.Clone(f.body.borrow()), QoS: f.qos, Retain: f.has(flagRetain), Properties: was}
	now := &m.Properties
	now.CorrelationData, now.User = slices.Clone(was.CorrelationData), slices.Clone(was.User)
	result := invoke(c)
	if result != int32(hook.Passed) && result != int32(hook.Allowed) {
		return result
	}
	fieldTopic.updateText(topic, m.Topic)
	fieldPayload.updateBytes(f.body.borrow(), m.Payload)
	fieldQoS.updateInt(int64(f.qos), int64(m.QoS))
	fieldRetain.updateInt(bit(f.has(flagRetain)), bit(m.Retain))
	fieldContentType.updateText(was.ContentType, now.ContentType)
	fieldResponseTopic.updateText(was.ResponseTopic, now.ResponseTopic)
	fieldCorrelationData.updateBytes(was.CorrelationData, now.CorrelationData)
	fieldUserProperties.updatePairs(was.User, now.User)
	fieldMessageExpiry.updateInt(expiry(&was), expiry(now))
	fieldPayloadUTF8.updateInt(bit(was.UTF8), bit(now.UTF8))
	return result
}

func expiry(p *hook.Properties) int64 {
	if !p.Expires {
		return -1
	}
	return int64(p.Expiry)
}

//go:wasmexport weir_event
func event(f *frame) int32 {
	c, topic := f.call()
	c.Event = &hook.Event{Time: time.UnixMilli(getInt(fieldTime)), Resumed: f.has(flagResumed), Topic: topic, QoS: f.qos}
	if c.Kind&(hook.EventDisconnected|hook.EventDropped) != 0 {
		c.Event.Cause = fieldCause.text()
	}
	if c.Kind == hook.EventDropped {
		c.Event.Group = fieldGroup.text()
	}
	return invoke(c)
}

// Only the host calls these functions. Without this reference, linters would report the whole build as unused.
var _ = [...]any{version, growBuffer, initialize, authenticate, authorizePublish, authorizeSubscribe, authorizeReceive, transform, event}
