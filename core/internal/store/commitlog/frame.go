package commitlog

import (
	"encoding/binary"
	"hash/crc32"
)

// A frame's header has five little-endian numbers of 4 bytes: the segment's salt, the checksum of all that follows it,
// the length of the changes, the log's start, and the length of the previous segment.
const headerSize = 20

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// Checksum returns the CRC-32C of b.
func Checksum(b []byte) uint32 { return crc32.Checksum(b, castagnoli) }

// Frame collects the changes of one commit.
//
// A change begins with a varint: twice the number of bytes that its key shares with the previous key, plus 1 if it sets
// a value. The rest of the key follows, and then any value, each with its length in front.
type Frame struct {
	// at is where the frame will be written.
	at      Position
	buf     []byte // the header's room, and the changes
	lastKey []byte
}

// maxKeptBuffer is the size of the largest buffer that the next frame reuses.
const maxKeptBuffer = 16 << 20

func (f *Frame) reset(at Position) {
	if f.buf == nil || cap(f.buf) > maxKeptBuffer {
		f.buf = make([]byte, headerSize, 4<<10)
	}
	f.at, f.buf, f.lastKey = at, f.buf[:headerSize], f.lastKey[:0]
}

// Len returns the size of the frame's changes, in bytes.
func (f *Frame) Len() int { return len(f.buf) - headerSize }

// Segment returns the segment that the frame will be written to.
func (f *Frame) Segment() Segment { return f.at.Segment }

// Delete adds the deletion of a key.
func (f *Frame) Delete(key []byte) { f.appendKey(key, 0) }

// Set adds a key with its new value.
func (f *Frame) Set(key, value []byte) { f.SetParts(key, value, nil, nil) }

// SetParts is Set for a value that is given in three parts. It returns the position that the middle part will have in
// the log.
func (f *Frame) SetParts(key, before, middle, after []byte) Position {
	f.appendKey(key, 1)
	buf := append(binary.AppendUvarint(f.buf, uint64(len(before)+len(middle)+len(after))), before...)
	at := Position{f.at.Segment, f.at.Offset + uint32(len(buf))}
	f.buf = append(append(buf, middle...), after...)
	return at
}

func (f *Frame) appendKey(key []byte, sets uint64) {
	shared := sharedPrefix(key, f.lastKey)
	f.buf = append(binary.AppendUvarint(binary.AppendUvarint(f.buf, uint64(shared)<<1|sets), uint64(len(key)-shared)), key[shared:]...)
	f.lastKey = append(f.lastKey[:shared], key[shared:]...)
}

func sharedPrefix(a, b []byte) (n int) {
	limit := min(len(a), len(b))
	for n+8 <= limit && binary.LittleEndian.Uint64(a[n:]) == binary.LittleEndian.Uint64(b[n:]) {
		n += 8
	}
	for n < limit && a[n] == b[n] {
		n++
	}
	return n
}

// header holds the fields of a frame's header that describe the log.
type header struct {
	start Segment
	// previousLength is how many bytes of the previous segment are complete frames.
	previousLength uint32
}

// encode fills in the header, and returns the whole frame.
func (f *Frame) encode(salt uint32, h header) []byte {
	for i, field := range [...]uint32{salt, 0, uint32(f.Len()), uint32(h.start), h.previousLength} {
		binary.LittleEndian.PutUint32(f.buf[4*i:], field)
	}
	binary.LittleEndian.PutUint32(f.buf[4:], Checksum(f.buf[8:]))
	return f.buf
}

// decodeFrame decodes the frame at the start of b, and reports whether there is a complete one.
func decodeFrame(b []byte, salt uint32) (h header, changes []byte, ok bool) {
	if len(b) < headerSize {
		return h, nil, false
	}
	field := func(i int) uint32 { return binary.LittleEndian.Uint32(b[4*i:]) }
	end := headerSize + int64(field(2))
	if field(0) != salt || end > int64(len(b)) || field(1) != Checksum(b[8:end]) {
		return h, nil, false
	}
	return header{Segment(field(3)), field(4)}, b[headerSize:end], true
}

// eachChange visits a frame's changes, and reports whether all are well-formed. The value of a deletion is nil, and a
// key is valid only during its visit.
func eachChange(changes []byte, visit func(key, value []byte)) bool {
	ok := true
	number := func(limit int) int {
		v, n := binary.Uvarint(changes)
		if n <= 0 || v > uint64(limit) {
			ok = false
			return 0
		}
		changes = changes[n:]
		return int(v)
	}
	field := func() []byte {
		n := number(len(changes))
		if n > len(changes) {
			ok, n = false, 0
		}
		b := changes[:n:n]
		changes = changes[n:]
		return b
	}
	var key []byte
	for ok && len(changes) > 0 {
		first := number(2*len(key) + 1)
		key = append(key[:first>>1], field()...)
		var value []byte
		if first&1 != 0 {
			value = field()
		}
		if ok {
			visit(key, value)
		}
	}
	return ok
}
