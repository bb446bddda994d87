package wasm

import (
	"bytes"
	"encoding/binary"
	"math"
	"time"

	"github.com/weirmq/weir/sdk/go/hook"
)

const (
	fieldReason = iota + 1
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

// These tables list the hooks that may access each field. There is a table for each of the host
// functions get, set, get_int and set_int.
var (
	getters = [fieldTime + 1]hook.Kind{
		fieldAddress: allHooks, fieldListener: allHooks, fieldCertificate: allHooks, fieldAttributes: allHooks,
		fieldAuthMethod: hook.Authenticate, fieldAuthData: hook.Authenticate, fieldAuthState: hook.Authenticate,
		fieldGroup:          hook.AuthorizeSubscribe | hook.EventDropped,
		fieldUserProperties: hook.Authenticate | hook.Transform,
		fieldContentType:    hook.Transform, fieldResponseTopic: hook.Transform, fieldCorrelationData: hook.Transform,
		fieldCause: hook.EventDisconnected | hook.EventDropped,
	}
	setters = [fieldTime + 1]hook.Kind{
		fieldReason: allHooks, fieldNote: allHooks,
		fieldAttributes: hook.Authenticate, fieldUsername: hook.Authenticate, fieldAuthData: hook.Authenticate, fieldAuthState: hook.Authenticate,
		fieldTopic: hook.Transform, fieldPayload: hook.Transform, fieldUserProperties: hook.Transform,
		fieldContentType: hook.Transform, fieldResponseTopic: hook.Transform, fieldCorrelationData: hook.Transform,
	}
	numberGetters = [fieldTime + 1]hook.Kind{
		fieldExpires: hook.Authenticate, fieldKeepAlive: hook.Authenticate, fieldSessionExpiry: hook.Authenticate,
		fieldMessageExpiry: hook.Transform, fieldPayloadUTF8: hook.Transform, fieldTime: hook.Events,
	}
	numberSetters = [fieldTime + 1]hook.Kind{
		fieldExpires: hook.Authenticate, fieldQoS: hook.AuthorizeSubscribe | hook.Transform,
		fieldRetain: hook.Transform, fieldMessageExpiry: hook.Transform, fieldPayloadUTF8: hook.Transform,
	}
)

// field returns the field that an argument names, or 0 if the table does not allow the running hook
// to access that field.
func (in *instance) field(argument uint64, hooks *[fieldTime + 1]hook.Kind) uint32 {
	if field := uint32(argument); field <= fieldTime && hooks[field]&in.kind() != 0 {
		return field
	}
	return 0
}

func (in *instance) mayNotSet(argument uint64) trap {
	if in.call == nil {
		return trapf("%s may not set field %d", exportInit, uint32(argument))
	}
	return trapf("the %v hook may not set field %d with this function", in.kind(), uint32(argument))
}

func get(in *instance, stack []uint64) {
	var value string
	switch c, field := in.call, in.field(stack[0], &getters); field {
	case 0:
	case fieldAttributes:
		stack[0] = in.copyOutPairs(stack[1:], c.Client.Attributes)
		return
	case fieldUserProperties:
		if c.Kind == hook.Authenticate {
			stack[0] = in.copyOutPairs(stack[1:], c.Login.UserProperties)
		} else {
			stack[0] = in.copyOutPairs(stack[1:], c.Message.Properties.User)
		}
		return
	default:
		value = textField(&c.Call, field)
	}
	stack[0] = in.copyOut(stack[1:], value, value != "")
}

func textField(c *hook.Call, field uint32) string {
	switch field {
	case fieldAddress:
		return c.Client.Address
	case fieldListener:
		return c.Client.Listener
	case fieldCertificate:
		return c.Client.Certificate
	case fieldAuthMethod:
		return c.Login.Method
	case fieldAuthData:
		return borrow(c.Login.Data)
	case fieldAuthState:
		return borrow(c.Login.State)
	case fieldGroup:
		if c.Kind == hook.EventDropped {
			return c.Event.Group
		}
		return c.Access.Group
	case fieldContentType:
		return c.Message.Properties.ContentType
	case fieldResponseTopic:
		return c.Message.Properties.ResponseTopic
	case fieldCorrelationData:
		return borrow(c.Message.Properties.CorrelationData)
	default:
		return c.Event.Cause
	}
}

func getInt(in *instance, stack []uint64) {
	number := int64(statusAbsent)
	c := in.call
	switch in.field(stack[0], &numberGetters) {
	case fieldExpires:
		number = 0
		if !c.Login.Expires.IsZero() {
			number = c.Login.Expires.UnixMilli()
		}
	case fieldKeepAlive:
		number = int64(c.Login.KeepAlive)
	case fieldSessionExpiry:
		number = int64(c.Login.SessionExpiry)
	case fieldMessageExpiry:
		if p := &c.Message.Properties; p.Expires {
			number = int64(p.Expiry)
		}
	case fieldPayloadUTF8:
		number = 0
		if c.Message.Properties.UTF8 {
			number = 1
		}
	case fieldTime:
		number = c.Event.Time.UnixMilli()
	}
	stack[0] = uint64(number)
}

const maxReason = 4 << 10

func set(in *instance, stack []uint64) {
	field, value := in.field(stack[0], &setters), in.bytes(stack[1:])
	if in.call == nil && uint32(stack[0]) == fieldReason {
		field = fieldReason
	}
	switch field {
	case 0:
		panic(in.mayNotSet(stack[0]))
	case fieldReason, fieldNote:
		value = value[:min(len(value), maxReason)]
	}
	c := in.call
	value = in.copyIn(field, value)
	switch field {
	case fieldReason:
		in.reason = borrow(value)
	case fieldNote:
		in.note = borrow(value)
	case fieldAttributes:
		c.Client.Attributes = in.pairs(value)
	case fieldUsername:
		c.Client.Username = borrow(value)
	case fieldAuthData:
		c.Login.Reply = value
	case fieldAuthState:
		c.Login.State = value
	case fieldTopic:
		c.Message.Topic = borrow(value)
	case fieldPayload:
		c.Message.Payload = value
	case fieldUserProperties:
		c.Message.Properties.User = in.pairs(value)
	case fieldContentType:
		c.Message.Properties.ContentType = borrow(value)
	case fieldResponseTopic:
		c.Message.Properties.ResponseTopic = borrow(value)
	case fieldCorrelationData:
		c.Message.Properties.CorrelationData = value
	}
}

// copyIn copies a field's value out of the guest's memory. Only the first value of each field goes
// into the call's arena, or else a guest could grow the arena without limit. The fields of a login
// never go there, because a login outlives the call.
func (in *instance) copyIn(field uint32, value []byte) []byte {
	if len(value) == 0 {
		return nil
	}
	if in.kind() > hook.Authenticate && in.written&(1<<field) == 0 {
		in.written, in.arenaBytes = in.written|1<<field, in.arenaBytes+len(value)
		return in.call.Own(value)
	}
	in.charge(costCall + len(value))
	return bytes.Clone(value)
}

func setInt(in *instance, stack []uint64) {
	field, number := in.field(stack[0], &numberSetters), int64(stack[1])
	within := func(least, most int64) int64 {
		if number < least || number > most {
			panic(trapf("it set field %d to %d, which is out of range", field, number))
		}
		return number
	}
	c := in.call
	switch field {
	case fieldExpires:
		c.Login.Expires = (time.Time{})
		if number != 0 {
			c.Login.Expires = time.UnixMilli(max(number, 1))
		}
	case fieldQoS:
		qos := uint8(within(0, math.MaxUint8))
		if c.Kind == hook.Transform {
			c.Message.QoS = qos
		} else {
			c.Access.QoS = qos // the chain ignores an increase
		}
	case fieldRetain:
		c.Message.Retain = within(0, 1) == 1
	case fieldMessageExpiry:
		p := &c.Message.Properties
		p.Expiry, p.Expires = uint32(max(within(-1, math.MaxUint32), 0)), number >= 0
	case fieldPayloadUTF8:
		c.Message.Properties.UTF8 = within(0, 1) == 1
	default:
		panic(in.mayNotSet(stack[0]))
	}
}

// copyOutPairs is like copyOut, for a list of pairs.
func (in *instance) copyOutPairs(args []uint64, pairs hook.Pairs) uint64 {
	if len(pairs) == 0 {
		return in.copyOut(args, "", false)
	}
	in.charge(costPerPair * len(pairs))
	size := 0
	for _, p := range pairs {
		size += 8 + len(p.Name) + len(p.Value)
	}
	if out := in.memory.span(args[0], args[1]); size <= len(out) {
		in.charge(size)
		out = out[:0]
		for _, p := range pairs {
			out = append(binary.LittleEndian.AppendUint32(out, uint32(len(p.Name))), p.Name...)
			out = append(binary.LittleEndian.AppendUint32(out, uint32(len(p.Value))), p.Value...)
		}
	}
	return uint64(size)
}

// maxPairs limits the length of a list of pairs, and so the host's memory: a decoded empty pair is
// four times as large as its encoding.
const maxPairs = 1 << 16

// pairs decodes a list of pairs. The strings in the result point into b.
func (in *instance) pairs(b []byte) (pairs hook.Pairs) {
	next := func() string {
		if len(b) < 4 || uint64(binary.LittleEndian.Uint32(b)) > uint64(len(b)-4) {
			panic(trapf("it set pairs that are cut short"))
		}
		text := b[4:][:binary.LittleEndian.Uint32(b)]
		b = b[4+len(text):]
		return borrow(text)
	}
	for len(b) > 0 {
		in.charge(2 * costPerPair)
		if len(pairs) == maxPairs {
			panic(trapf("it set more than %d pairs", maxPairs))
		}
		pairs = append(pairs, hook.Pair{Name: next(), Value: next()})
	}
	return pairs
}
