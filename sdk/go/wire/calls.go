package wire

import (
	"math"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/weirmq/weir/sdk/go/hook"
)

// CallSize returns an upper bound on the bytes that a call adds to a batch. previous is the
// preceding call in the batch, or nil.
func CallSize(c, previous *hook.Call) int {
	size := 2 * fieldRoom
	if k := c.Client; previous == nil || k != previous.Client {
		size += 7*fieldRoom + len(k.ID) + len(k.Username) + len(k.Address) + len(k.Listener) + len(k.Certificate) + pairsSize(k.Attributes)
	}
	l, e := c.Login, c.Event
	switch {
	case c.Kind == hook.Authenticate:
		return size + 10*fieldRoom + len(l.Password) + len(l.Method) + len(l.Data) + len(l.State) + pairsSize(l.UserProperties)
	case c.Kind == hook.Transform:
		return size + messageSize(&c.Message)
	case c.Kind&hook.Events != 0:
		return size + 7*fieldRoom + len(e.Topic) + len(e.Cause) + len(e.Group)
	default:
		return size + 5*fieldRoom + len(c.Access.Topic) + len(c.Access.Group)
	}
}

// EncodeBatch returns an encoded [ToPlugin] with one batch. size is the sum of the calls'
// [CallSize]. timeout is rounded up, so that the broker times out before the plugin does.
func EncodeBatch(id uint64, timeout time.Duration, calls []*hook.Call, size int) ([]byte, error) {
	w := writer{buf: make([]byte, 0, size+5*fieldRoom)}
	batch := w.open(2)
	w.number(1, id)
	w.number(2, uint64(max(timeout.Milliseconds(), 0)+1))
	for i, c := range calls {
		call := w.open(3)
		w.number(1, uint64(c.Kind))
		if i == 0 || c.Client != calls[i-1].Client {
			w.client(2, c.Client)
		}
		switch {
		case c.Kind == hook.Authenticate:
			w.generated(3, encodeLogin(c.Login))
		case c.Kind == hook.Transform:
			w.message(5, &c.Message)
		case c.Kind&hook.Events != 0:
			w.generated(6, encodeEvent(c.Event))
		default:
			w.access(4, &c.Access)
		}
		w.close(call)
	}
	w.close(batch)
	return w.buf, w.err
}

// SplitBatch splits an encoded [Batch] into its id, its timeout and its encoded calls, which
// [DecodeCall] takes.
func SplitBatch(encoded []byte) (id uint64, timeout time.Duration, calls [][]byte, err error) {
	r, calls := reader{rest: encoded}, make([][]byte, 0, 16)
	for r.next() {
		switch r.field {
		case number + 1:
			id = r.n
		case number + 2:
			timeout = time.Duration(min(r.n, math.MaxInt64/uint64(time.Millisecond))) * time.Millisecond
		case bytesOf + 3:
			calls = append(calls, r.b)
		}
	}
	return id, timeout, calls, r.err
}

// DecodeCall decodes a call into c. c must be zero except for its Client, which must hold the
// client of the batch's previous call. A message's payload and correlation data point into encoded.
func DecodeCall(encoded []byte, c *hook.Call) error {
	r := reader{rest: encoded}
	for r.next() {
		switch r.field {
		case number + 1:
			c.Kind = hook.Kind(r.n)
		case bytesOf + 2:
			r.err = readClient(c.Client, r.b)
		case bytesOf + 3:
			l := new(Login)
			r.err = proto.Unmarshal(r.b, l)
			c.Login = decodeLogin(l)
		case bytesOf + 4:
			r.err = readAccess(&c.Access, r.b)
		case bytesOf + 5:
			r.err = readMessage(&c.Message, r.b)
		case bytesOf + 6:
			e := new(Event)
			r.err = proto.Unmarshal(r.b, e)
			c.Event = decodeEvent(e)
		}
	}
	return r.err
}

func (w *writer) client(field byte, c *hook.Client) {
	start := w.open(field)
	w.utf8(1, c.ID)
	w.utf8(2, c.Username)
	w.text(3, c.Address)
	w.text(4, c.Listener)
	w.text(5, c.Certificate)
	w.number(6, uint64(c.Version))
	w.pairs(7, c.Attributes)
	w.close(start)
}

func readClient(c *hook.Client, encoded []byte) error {
	*c = hook.Client{}
	r := reader{rest: encoded}
	for r.next() {
		switch r.field {
		case bytesOf + 1:
			c.ID = string(r.b)
		case bytesOf + 2:
			c.Username = string(r.b)
		case bytesOf + 3:
			c.Address = string(r.b)
		case bytesOf + 4:
			c.Listener = string(r.b)
		case bytesOf + 5:
			c.Certificate = string(r.b)
		case number + 6:
			c.Version = uint8(r.n)
		case bytesOf + 7:
			r.err = appendPair(&c.Attributes, r.b)
		}
	}
	return r.err
}

func (w *writer) access(field byte, a *hook.Access) {
	start := w.open(field)
	w.utf8(1, a.Topic)
	w.utf8(2, a.Group)
	w.number(3, uint64(a.QoS))
	w.flag(4, a.Retain)
	w.flag(5, a.Will)
	w.number(6, uint64(a.Size))
	w.flag(7, a.Granted)
	w.close(start)
}

func readAccess(a *hook.Access, encoded []byte) error {
	r := reader{rest: encoded}
	for r.next() {
		switch r.field {
		case bytesOf + 1:
			a.Topic = string(r.b)
		case bytesOf + 2:
			a.Group = string(r.b)
		case number + 3:
			a.QoS = uint8(r.n)
		case number + 4:
			a.Retain = r.n != 0
		case number + 5:
			a.Will = r.n != 0
		case number + 6:
			a.Size = int(r.n)
		case number + 7:
			a.Granted = r.n != 0
		}
	}
	return r.err
}
