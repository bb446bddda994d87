package wasm

import (
	"encoding/binary"

	"github.com/weirmq/weir/plugins"
	"github.com/weirmq/weir/sdk/go/hook"
)

const (
	flagRetain = 1 << iota
	flagWill
	flagGranted
	flagPassword
	flagCleanStart
	flagReauthentication
	flagResumed
	flagAttributes
	flagProperties
)

const headerSize = 44

// frame holds the arguments that are written to the guest's memory before every hook. The guest
// reads any other field by calling a host function.
type frame struct {
	client  *hook.Client
	topic   string
	data    []byte
	payload int
	kind    hook.Kind
	flags   uint16
	qos     uint8
}

func (f *frame) flag(flag uint16, set bool) {
	if set {
		f.flags |= flag
	}
}

// fill fills an empty frame from a call.
func (f *frame) fill(c *plugins.Call) {
	f.client, f.kind = c.Client, c.Kind
	f.flag(flagAttributes, len(c.Client.Attributes) > 0)
	a := &c.Access
	switch c.Kind {
	case hook.AuthorizePublish:
		f.payload = a.Size
		f.flag(flagRetain, a.Retain)
		f.flag(flagWill, a.Will)
		fallthrough
	case hook.AuthorizeSubscribe:
		f.qos = a.QoS
		fallthrough
	case hook.AuthorizeReceive:
		f.topic = a.Topic
		f.flag(flagGranted, a.Granted)
	case hook.Transform:
		m, p := &c.Message, &c.Message.Properties
		f.topic, f.data, f.payload, f.qos = m.Topic, m.Payload, len(m.Payload), m.QoS
		f.flag(flagRetain, m.Retain)
		f.flag(flagProperties, p.Expires || p.UTF8 || len(p.User)+len(p.ContentType)+len(p.ResponseTopic)+len(p.CorrelationData) > 0)
	case hook.Authenticate:
		l := c.Login
		f.data = l.Password
		f.flag(flagPassword, l.Password != nil)
		f.flag(flagCleanStart, l.CleanStart)
		f.flag(flagReauthentication, l.Reauthentication)
		f.flag(flagProperties, len(l.UserProperties) > 0)
	default:
		f.topic, f.qos = c.Event.Topic, c.Event.QoS
		f.flag(flagResumed, c.Event.Resumed)
	}
}

func (f *frame) size() int {
	return headerSize + len(f.client.ID) + len(f.client.Username) + len(f.topic) + len(f.data)
}

// write encodes the frame into buffer, which is at address in the guest's memory.
func (f *frame) write(buffer []byte, address uint32) {
	header := (*[headerSize]byte)(buffer)
	binary.LittleEndian.PutUint64(header[0:], uint64(f.kind)|uint64(f.flags)<<16|uint64(f.qos)<<32|uint64(f.client.Version)<<40)
	binary.LittleEndian.PutUint32(header[8:], uint32(f.payload))
	at := headerSize
	span := func(offset int, text string) {
		binary.LittleEndian.PutUint64(header[offset:], uint64(address+uint32(at))|uint64(len(text))<<32)
		if len(text) > 0 {
			at += copy(buffer[at:], text)
		}
	}
	span(12, f.client.ID)
	span(20, f.client.Username)
	span(28, f.topic)
	span(36, borrow(f.data))
}
