package guest

import (
	"runtime"
	"slices"
	"structs"
	"time"
	"unsafe"

	"github.com/weirmq/weir/sdk/go/hook"
)

// frame is the header that the host writes into the buffer for each call.
type frame struct {
	_                         structs.HostLayout
	kind, flags               uint16
	qos, version              uint8
	size                      uint32
	id, username, topic, body span
}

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

func (f *frame) has(flag uint16) bool { return f.flags&flag != 0 }

type span struct {
	_               structs.HostLayout
	address, length uint32
}

// buffer is the memory that the host writes frames to. The variable keeps it from being garbage collected.
var buffer []byte

//go:wasmexport weir_buffer
func growBuffer(size uint32) *byte {
	buffer = nil
	makeRoom(size)
	buffer = make([]byte, max(size, 4096))
	return &buffer[0]
}

// makeRoom runs the garbage collector before a large allocation. Otherwise Go would keep the
// garbage of the last few large messages, and run out of memory on a message that should fit.
func makeRoom(size uint32) {
	if size >= 1<<20 {
		runtime.GC()
	}
}

// borrow returns the span's bytes, which are valid until the hook returns. The result is never nil.
func (s span) borrow() []byte {
	if s.length == 0 {
		return []byte{}
	}
	start := s.address - uint32(uintptr(unsafe.Pointer(&buffer[0])))
	return buffer[start:][:s.length]
}

// call decodes the part of the frame that all hooks share. Apart from the attributes, that takes
// only two allocations.
func (f *frame) call() (c *hook.Call, topic string) {
	var (
		room [256]byte
		text = room[:0]
		ends [6]int
	)
	for i, s := range [...]span{f.id, f.username, f.topic} {
		text = append(text, s.borrow()...)
		ends[i] = len(text)
	}
	for i, name := range [...]field{fieldAddress, fieldListener, fieldCertificate} {
		text = append(text, name.borrow()...)
		ends[3+i] = len(text)
	}
	all := string(text)
	both := new(struct {
		call   hook.Call
		client hook.Client
	})
	client := &both.client
	client.ID, client.Username, client.Version = all[:ends[0]], all[ends[0]:ends[1]], f.version
	client.Address, client.Listener, client.Certificate = all[ends[2]:ends[3]], all[ends[3]:ends[4]], all[ends[4]:]
	if f.has(flagAttributes) {
		client.Attributes = fieldAttributes.pairs()
	}
	both.call.Kind, both.call.Client = hook.Kind(f.kind), client
	return &both.call, all[ends[1]:ends[2]]
}

func (f *frame) login() *hook.Login {
	l := &hook.Login{
		CleanStart: f.has(flagCleanStart), Reauthentication: f.has(flagReauthentication),
		KeepAlive: uint16(max(getInt(fieldKeepAlive), 0)), SessionExpiry: uint32(max(getInt(fieldSessionExpiry), 0)),
		Method: fieldAuthMethod.text(), Data: fieldAuthData.bytes(), State: fieldAuthState.bytes(),
	}
	if f.has(flagPassword) {
		l.Password = slices.Clone(f.body.borrow())
	}
	if f.has(flagProperties) {
		l.UserProperties = fieldUserProperties.pairs()
	}
	if expires := getInt(fieldExpires); expires > 0 {
		l.Expires = time.UnixMilli(expires)
	}
	return l
}

func (f *frame) properties() (p hook.Properties) {
	if !f.has(flagProperties) {
		return p
	}
	p.ContentType, p.ResponseTopic = fieldContentType.text(), fieldResponseTopic.text()
	p.CorrelationData, p.User = fieldCorrelationData.bytes(), fieldUserProperties.pairs()
	p.UTF8 = getInt(fieldPayloadUTF8) > 0
	if expiry := getInt(fieldMessageExpiry); expiry >= 0 {
		p.Expiry, p.Expires = uint32(expiry), true
	}
	return p
}
