package dbfiles

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"math"
	"math/bits"
)

// Logs and manifests are records, cut into chunks that do not cross a block. A chunk's header has
// a checksum (4 bytes), a length (2) and a type (1); in a log also the log's number (4), and except
// in a database's first log, an offset (8). Pebble's reader cannot go on after a bad chunk.

const (
	blockSize   = 32 << 10
	trailerSize = 11
)

var (
	castagnoli  = crc32.MakeTable(crc32.Castagnoli)
	headerSizes = [...]int{7, 11, 19} // for each four types
)

// masked is a CRC as Pebble stores it.
func masked(crc uint32) uint32 { return bits.RotateLeft32(crc, -15) + 0xa282ead8 }

type chunk struct {
	payload     []byte
	header      int
	first, last bool
	// synced is how much of the log was on disk, at least, when the chunk was made.
	synced uint64
}

// chunkAt decodes the chunk at the start of b. log is 0 in a manifest.
func chunkAt(b []byte, log uint32) (c chunk, ok bool) {
	if len(b) < headerSizes[0] || b[6] == 0 || b[6] > 12 || (b[6] > 4) != (log != 0) {
		return c, false
	}
	place := (b[6] - 1) % 4 // whole, first, middle or last
	c = chunk{header: headerSizes[(b[6]-1)/4], first: place <= 1, last: place == 0 || place == 3}
	end := c.header + int(binary.LittleEndian.Uint16(b[4:]))
	if end > len(b) || log != 0 && binary.LittleEndian.Uint32(b[7:]) != log {
		return c, false
	}
	if c.payload = b[c.header:end]; c.header == headerSizes[2] {
		c.synced = binary.LittleEndian.Uint64(b[headerSizes[1]:])
	}
	return c, masked(crc32.Checksum(b[6:end], castagnoli)) == binary.LittleEndian.Uint32(b)
}

// recordReader passes on the whole records of a file, also those that follow a break.
type recordReader struct {
	log uint32
	// visit borrows the record. end is the offset after it.
	visit func(record []byte, end int64)

	// sound is the length of the file up to the first break, in whole records.
	sound  int64
	broken bool
	// closed is set if a log's trailer has been found.
	closed bool
	// spoilt is set if a later chunk says that the first bad one, at badAt, had been on disk.
	spoilt bool
	badAt  uint64

	record []byte
	begun  bool
}

func (r *recordReader) read(file io.ReaderAt, size int64) {
	block := make([]byte, blockSize)
	r.badAt = math.MaxUint64
	for offset := int64(0); offset < size && !r.closed; offset += blockSize {
		n, err := file.ReadAt(block[:min(blockSize, size-offset)], offset)
		if r.readBlock(block[:n], offset); err != nil && !errors.Is(err, io.EOF) { // a bad sector
			r.interrupt()
		}
	}
	if r.begun {
		r.interrupt()
	}
}

func (r *recordReader) interrupt() { r.broken, r.begun = true, false }

func (r *recordReader) readBlock(block []byte, offset int64) {
	trailer := binary.LittleEndian.AppendUint32([]byte{6: 5}, r.log+1)
	aligned := true // after a bad chunk, what looks like one may be a client's payload
	for at := 0; at < len(block); {
		if r.log != 0 && !r.broken && !r.begun && bytes.HasPrefix(block[at:], trailer) {
			r.closed, r.sound = true, offset+int64(at+trailerSize)
			return
		}
		c, ok := chunkAt(block[at:], r.log)
		if !ok {
			r.badAt, aligned = min(r.badAt, uint64(offset)+uint64(at)), false
			r.interrupt()
			at++
			continue
		}
		r.spoilt = r.spoilt || aligned && c.synced > r.badAt
		at += c.header + len(c.payload)
		if rest := block[at:]; blockSize-at < c.header && len(bytes.Trim(rest, "\x00")) == 0 { // padding
			at = len(block)
		}
		r.take(c, offset+int64(at))
	}
}

func (r *recordReader) take(c chunk, end int64) {
	if c.first == r.begun {
		r.interrupt()
	}
	if c.first {
		r.record, r.begun = r.record[:0], true
	}
	if !r.begun {
		return
	}
	if r.record = append(r.record, c.payload...); c.last {
		if r.begun = false; !r.broken {
			r.sound = end
		}
		r.visit(r.record, end)
	}
}

// readRecords runs r over a file.
func (f *Files) readRecords(name string, r *recordReader) error {
	file, err := f.fs.Open(f.path(name))
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err == nil {
		r.read(file, info.Size())
	}
	return err
}
