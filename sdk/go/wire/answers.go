package wire

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/weirmq/weir/sdk/go/hook"
)

// MaxMessage is the largest gRPC message that a Go plugin receives or sends. It fits MQTT's largest packet.
const MaxMessage = 257 << 20

// maxText is the length at which a reason, a note or an error is cut. The broker uses less than that.
const maxText = 8 << 10

// Part builds an encoded [ToBroker] with answers to one batch.
type Part struct {
	w     writer
	start int
}

// NewPart begins a part, with room for size bytes.
func NewPart(batch uint64, size int) Part {
	p := Part{w: writer{buf: make([]byte, 0, size+3*fieldRoom)}}
	p.start = p.w.open(3)
	p.w.number(1, batch)
	return p
}

// Len returns the part's size so far.
func (p *Part) Len() int { return len(p.w.buf) }

// End finishes the part, and returns its encoding.
func (p *Part) End() []byte {
	p.w.close(p.start)
	return p.w.buf
}

// Fail adds the answer of a hook that has failed.
func (p *Part) Fail(err error) {
	text, w := err.Error(), &p.w
	answer := w.open(2)
	cause := w.open(5) // written even if the text is empty
	w.buf = append(w.buf, text[:min(len(text), maxText)]...)
	w.close(cause)
	w.close(answer)
}

// Answer adds a hook's verdict, and the hook's changes to the call. changed says whether a
// transform has changed the message.
func (p *Part) Answer(c *hook.Call, v hook.Verdict, changed bool) {
	w, size := &p.w, 0
	switch {
	case c.Kind == hook.Authenticate:
		size = len(c.Client.Username) + pairsSize(c.Client.Attributes) + len(c.Login.State) + len(c.Login.Reply)
	case changed:
		size = messageSize(&c.Message)
	}
	if size > MaxMessage {
		p.Fail(fmt.Errorf("the answer takes %d bytes; the limit is %d", size, MaxMessage))
		return
	}
	w.buf = slices.Grow(w.buf, size)
	answer := w.open(2)
	w.number(1, uint64(v.Decision))
	w.number(2, uint64(v.Code))
	w.text(3, v.Reason[:min(len(v.Reason), maxText)])
	w.text(4, v.Note[:min(len(v.Note), maxText)])
	switch {
	case c.Kind == hook.Authenticate:
		w.generated(6, encodeLoginChange(c.Client, c.Login))
	case c.Kind == hook.AuthorizeSubscribe:
		w.optional(7, uint64(c.Access.QoS))
	case changed:
		w.message(8, &c.Message)
	}
	w.close(answer)
}

// SplitAnswers splits an encoded [Answers] into its batch id and its encoded answers, which
// [ApplyAnswer] takes.
func SplitAnswers(encoded []byte) (batch uint64, answers [][]byte, err error) {
	r, answers := reader{rest: encoded}, make([][]byte, 0, 16)
	for r.next() {
		switch r.field {
		case number + 1:
			batch = r.n
		case bytesOf + 2:
			answers = append(answers, r.b)
		}
	}
	return batch, answers, r.err
}

// ApplyAnswer decodes a hook's result. Unless the result is an error, it also applies the hook's
// changes to c. The caller must validate those changes.
func ApplyAnswer(encoded []byte, c *hook.Call) (v hook.Verdict, err error) {
	var (
		r           = reader{rest: encoded}
		login       *LoginChange
		qos         = c.Access.QoS
		message     hook.Message
		transformed bool
	)
	for r.next() {
		switch r.field {
		case number + 1:
			v.Decision = hook.Decision(narrow(r.n))
		case number + 2:
			v.Code = 0
			if r.n <= math.MaxUint8 {
				v.Code = uint8(r.n)
			}
		case bytesOf + 3:
			v.Reason = string(r.b)
		case bytesOf + 4:
			v.Note = string(r.b)
		case bytesOf + 5:
			err = errors.New(string(r.b[:min(len(r.b), maxText)]))
		case bytesOf + 6:
			if login == nil {
				login = new(LoginChange)
			}
			r.err = proto.UnmarshalOptions{Merge: true}.Unmarshal(r.b, login)
		case number + 7:
			qos = min(narrow(r.n), c.Access.QoS)
		case bytesOf + 8:
			transformed, r.err = true, readMessage(&message, r.b)
		}
	}
	switch {
	case r.err != nil:
		return hook.Verdict{}, fmt.Errorf("the answer cannot be read: %w", r.err)
	case err != nil:
		return hook.Verdict{}, err
	case c.Kind == hook.Authenticate && login != nil:
		login.apply(c.Client, c.Login)
	case c.Kind == hook.AuthorizeSubscribe:
		c.Access.QoS = qos
	case c.Kind == hook.Transform && transformed:
		if len(message.Payload) < mergeBytes { // copy, or it would keep the whole gRPC message in memory
			message.Payload = bytes.Clone(message.Payload)
		}
		message.Properties.CorrelationData = bytes.Clone(message.Properties.CorrelationData)
		c.Message = message
	}
	return v, nil
}
