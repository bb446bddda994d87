package mqtt

import (
	"errors"
	"io"
	"slices"
)

// Reader splits a blocking stream into packets. A read that times out can be repeated.
type Reader struct {
	src        io.Reader
	buf        []byte
	start, end int
}

// NewReader returns a reader whose buffer starts at size bytes, and grows to fit a packet.
func NewReader(src io.Reader, size int) *Reader {
	return &Reader{src: src, buf: make([]byte, max(size, 16))}
}

// Next returns the next whole packet, which is valid until the next call.
func (r *Reader) Next() (Header, []byte, error) {
	for {
		data := r.buf[r.start:r.end]
		h, err := ParseHeader(data)
		if err != nil {
			return h, nil, err
		}
		if h.Size > 0 && h.Size <= len(data) {
			r.start += h.Size
			return h, data[:h.Size], nil
		}
		if r.start > 0 {
			r.start, r.end = 0, copy(r.buf, data)
		}
		if r.end == len(r.buf) {
			r.buf = slices.Grow(r.buf, len(r.buf))[:2*len(r.buf)]
		}
		n, err := r.src.Read(r.buf[r.end:])
		r.end += n
		if n == 0 && err != nil {
			if errors.Is(err, io.EOF) && r.end > 0 {
				err = io.ErrUnexpectedEOF
			}
			return Header{}, nil, err
		}
	}
}

// Ready reports whether Next would return without reading.
func (r *Reader) Ready() bool {
	h, err := ParseHeader(r.buf[r.start:r.end])
	return err != nil || h.Size > 0 && h.Size <= r.end-r.start
}
