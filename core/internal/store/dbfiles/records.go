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

// A log or manifest is a series of records, which are cut into chunks so that no chunk crosses a block boundary. A
// chunk's header has a checksum (4 bytes), a length (2) and a type (1). In a log it also has the log's number (4)
// and, except in a database's first log, the synced offset (8). This file has its own reader because Pebble's cannot
// continue after a bad chunk.

const (
	blockSize   = 32 << 10
	trailerSize = 11
)

var (
	castagnoli  = crc32.MakeTable(crc32.Castagnoli)
	headerSizes = [...]int{7, 11, 19} // for the chunk types 1-4, 5-8 and 9-12
)

// masked returns a CRC in the form in which Pebble stores it.
func masked(crc uint32) uint32 { return bits.RotateLeft32(crc, -15) + 0xa282ead8 }

type chunk struct {
	payload     []byte
	header      int
	first, last bool
	// synced is a lower bound on how much of the log was on disk when the chunk was written.
	synced uint64
}

// chunkAt decodes the chunk at the start of b. log is the log's number, or 0 for a manifest.
func chunkAt(b []byte, log uint32) (c chunk, ok bool) {
	if len(b) < headerSizes[0] || b[6] == 0 || b[6] > 12 || (b[6] > 4) != (log != 0) {
		return c, false
	}
	part := (b[6] - 1) % 4 // which part of its record the chunk is: whole, first, middle or last
	c = chunk{header: headerSizes[(b[6]-1)/4], first: part <= 1, last: part == 0 || part == 3}
	end := c.header + int(binary.LittleEndian.Uint16(b[4:]))
	if end > len(b) || log != 0 && binary.LittleEndian.Uint32(b[7:]) != log {
		return c, false
	}
	c.payload = b[c.header:end]
	if c.header == headerSizes[2] {
		c.synced = binary.LittleEndian.Uint64(b[headerSizes[1]:])
	}
	return c, masked(crc32.Checksum(b[6:end], castagnoli)) == binary.LittleEndian.Uint32(b)
}

// recordReader visits the complete records of a file, including those after a break.
type recordReader struct {
	log uint32
	// visit is called for each record, which is valid only during the call. end is the file offset after the record.
	visit func(record []byte, end int64)

	// validLength is the length of the complete records before the first break.
	validLength int64
	broken      bool
	// closed is set if a log's trailer has been found.
	closed bool
	// syncedDamage is set if a later chunk shows that the first bad chunk, at badAt, had been synced.
	syncedDamage bool
	badAt        uint64

	record   []byte
	inRecord bool
}

func (r *recordReader) read(file io.ReaderAt, size int64) {
	block := make([]byte, blockSize)
	r.badAt = math.MaxUint64
	for offset := int64(0); offset < size && !r.closed; offset += blockSize {
		n, err := file.ReadAt(block[:min(blockSize, size-offset)], offset)
		r.readBlock(block[:n], offset)
		if err != nil && !errors.Is(err, io.EOF) { // such as a bad sector
			r.markBreak()
		}
	}
	if r.inRecord {
		r.markBreak()
	}
}

func (r *recordReader) markBreak() { r.broken, r.inRecord = true, false }

func (r *recordReader) readBlock(block []byte, offset int64) {
	trailer := binary.LittleEndian.AppendUint32([]byte{6: 5}, r.log+1)
	aligned := true // after a bad chunk, bytes that look like a chunk may be a client's payload
	for at := 0; at < len(block); {
		if r.log != 0 && !r.broken && !r.inRecord && bytes.HasPrefix(block[at:], trailer) {
			r.closed, r.validLength = true, offset+int64(at+trailerSize)
			return
		}
		c, ok := chunkAt(block[at:], r.log)
		if !ok {
			r.badAt, aligned = min(r.badAt, uint64(offset)+uint64(at)), false
			r.markBreak()
			at++
			continue
		}
		r.syncedDamage = r.syncedDamage || aligned && c.synced > r.badAt
		at += c.header + len(c.payload)
		if rest := block[at:]; blockSize-at < c.header && len(bytes.Trim(rest, "\x00")) == 0 { // padding
			at = len(block)
		}
		r.addChunk(c, offset+int64(at))
	}
}

func (r *recordReader) addChunk(c chunk, end int64) {
	if c.first == r.inRecord {
		r.markBreak()
	}
	if c.first {
		r.record, r.inRecord = r.record[:0], true
	}
	if !r.inRecord {
		return
	}
	r.record = append(r.record, c.payload...)
	if c.last {
		r.inRecord = false
		if !r.broken {
			r.validLength = end
		}
		r.visit(r.record, end)
	}
}

// readRecords reads the named file with r.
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
