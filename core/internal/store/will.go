package store

import "github.com/weirmq/weir/sdk/go/hook"

// Will saves a client's will, or removes it if Message is nil.
type Will struct {
	ClientID string
	// Message must be a kept message. Its Properties still hold the Message Expiry Interval, which starts to run when
	// the will is published.
	Message *Message
	// Delay is the Will Delay Interval, in seconds.
	Delay uint32
	// DueAt is when the will is to be published. It is 0 while the client is connected.
	DueAt Time

	// The remaining fields are for authorizing the will when it is due. Username and Profile are as in a Session.
	// Original is the will as the client sent it, if a transform hook has changed Message.
	Username string
	Profile  *hook.Client
	Original *hook.Access
}

func (r Will) weight() int {
	if r.Message == nil {
		return 128 + len(r.ClientID)
	}
	return 128 + len(r.ClientID) + r.Message.Size() + len(r.Username) + profileWeight(r.Profile)
}

func (r Will) apply(b *batch) {
	key := textKey(b.key, willSpace, r.ClientID)
	if r.Message == nil {
		b.delete(key)
		return
	}
	b.set(key, r.append(b.value[:0]))
}

func (r *Will) append(dst []byte) []byte {
	v := r.Message.append(appendInts(dst, uint64(r.Delay), uint64(r.DueAt)))
	v = appendInts(appendProfile(appendBytes(v, r.Username), r.Profile), flag(r.Original != nil))
	if a := r.Original; a != nil {
		v = appendInts(appendBytes(v, a.Topic), uint64(a.QoS), flag(a.Retain), uint64(a.Size))
	}
	return v
}

func (d *decoder) will(clientID string) Will {
	r := Will{ClientID: clientID, Delay: uint32(d.uint()), DueAt: d.time(), Message: d.message().Keep()}
	if len(d.b) == 0 {
		return r
	}
	r.Username = d.string()
	r.Profile = d.profile(clientID, r.Username)
	if d.bool() {
		r.Original = &hook.Access{Topic: d.string(), QoS: uint8(d.uint()), Retain: d.bool(), Size: int(d.uint()), Will: true}
	}
	return r
}
