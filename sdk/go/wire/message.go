package wire

import "github.com/weirmq/weir/sdk/go/hook"

// fieldRoom is an upper bound on the size of a field's tag plus its length or its numeric value.
const fieldRoom = 6

func pairsSize(pairs hook.Pairs) (size int) {
	for _, p := range pairs {
		size += 3*fieldRoom + len(p.Name) + len(p.Value)
	}
	return size
}

func (w *writer) pairs(field byte, pairs hook.Pairs) {
	for _, p := range pairs {
		start := w.open(field)
		w.text(1, p.Name)
		w.text(2, p.Value)
		w.close(start)
	}
}

func appendPair(pairs *hook.Pairs, encoded []byte) error {
	var p hook.Pair
	r := reader{rest: encoded}
	for r.next() {
		switch r.field {
		case bytesOf + 1:
			p.Name = string(r.b)
		case bytesOf + 2:
			p.Value = string(r.b)
		}
	}
	*pairs = append(*pairs, p)
	return r.err
}

func messageSize(m *hook.Message) int {
	p := &m.Properties
	return 8*fieldRoom + len(m.Topic) + len(m.Payload) + len(p.ContentType) + len(p.ResponseTopic) + len(p.CorrelationData) + pairsSize(p.User)
}

func (w *writer) message(field byte, m *hook.Message) {
	start, p := w.open(field), &m.Properties
	w.text(1, m.Topic)
	w.bytes(2, m.Payload)
	w.number(3, uint64(m.QoS))
	w.flag(4, m.Retain)
	w.text(5, p.ContentType)
	w.text(6, p.ResponseTopic)
	w.bytes(7, p.CorrelationData)
	w.pairs(8, p.User)
	if p.Expires {
		w.optional(9, uint64(p.Expiry))
	}
	w.flag(10, p.UTF8)
	w.close(start)
}

// readMessage decodes a message into m. The payload and the correlation data point into encoded.
func readMessage(m *hook.Message, encoded []byte) error {
	r, p := reader{rest: encoded}, &m.Properties
	for r.next() {
		switch r.field {
		case bytesOf + 1:
			m.Topic = string(r.b)
		case bytesOf + 2:
			m.Payload = r.b
		case number + 3:
			m.QoS = narrow(r.n)
		case number + 4:
			m.Retain = r.n != 0
		case bytesOf + 5:
			p.ContentType = string(r.b)
		case bytesOf + 6:
			p.ResponseTopic = string(r.b)
		case bytesOf + 7:
			p.CorrelationData = r.b
		case bytesOf + 8:
			r.err = appendPair(&p.User, r.b)
		case number + 9:
			p.Expiry, p.Expires = uint32(r.n), true
		case number + 10:
			p.UTF8 = r.n != 0
		}
	}
	return r.err
}
