package dbfiles

import (
	"bufio"
	"bytes"
	"context"
	"encoding/binary"
	"hash/crc32"
	"io"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/sstable/block"
	"github.com/cockroachdb/pebble/v2/sstable/colblk"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// keySchema is Pebble's default key schema.
var keySchema = colblk.DefaultKeySchema(pebble.DefaultComparer, 16)

func (f *Files) checkTables(budget int64) error {
	for _, number := range slices.Backward(f.liveTables()) {
		name := tableName(number)
		entry, listed := f.manifest.tables[number]
		if _, there := slices.BinarySearch(f.tables, number); !there {
			p := f.reportMissing(name, "is missing")
			p.From, p.To = entry.smallest, entry.largest
			continue
		}
		info, err := f.fs.Stat(f.path(name))
		if err != nil {
			return err
		}
		f.Bytes += info.Size()
		resized := listed && info.Size() != entry.size
		budget -= info.Size()
		if budget < 0 && !resized {
			continue
		}
		t, err := f.openTable(number)
		if err != nil {
			return err
		}
		if resized || !t.intact() {
			f.reportTable(t, entry)
		}
		t.close()
	}
	return nil
}

func (f *Files) reportTable(t *table, entry tableEntry) {
	var lost int
	var last, from, to []byte
	for _, handle := range t.data {
		switch items := t.decode(handle); {
		case items == nil:
			lost++
			if lost == 1 {
				from = last
			}
			to = nil
		case len(items) > 0:
			last = items[len(items)-1].key
			if to == nil {
				to = items[0].key
			}
		}
	}
	var p *Problem
	switch {
	case !t.indexed && entry.size != 0 && t.size != entry.size:
		p, from, to = f.report(t.name, "has %d bytes in place of %d, and is readable up to byte %d", t.size, entry.size, t.foundUpTo), last, nil
	case !t.indexed:
		p, from, to = f.report(t.name, "has a damaged index or footer, and is readable up to byte %d of %d", t.foundUpTo, t.size), last, nil
	case lost > 0:
		p = f.report(t.name, "has damage in %d of its %d blocks of records", lost, len(t.data))
	default:
		f.report(t.name, "has damage outside its blocks of records")
		return
	}
	p.Lossy = t.indexed || !t.foundAll
	if p.Lossy {
		p.From, p.To = from, to
		if from == nil {
			p.From = entry.smallest
		}
		if to == nil {
			p.To = entry.largest
		}
	}
}

// table reads a table file block by block, since Pebble's iterators stop at a damaged block.
type table struct {
	name         string
	file         vfs.File
	size         int64
	data, others []block.Handle
	indexed      bool
	// These fields are set if the index is unreadable. foundUpTo is the offset up to which findBlocks found data
	// blocks, and foundAll is set if it found the last of them.
	foundUpTo uint64
	foundAll  bool
}

// noCloseFile keeps Pebble's reader from closing the file.
type noCloseFile struct{ vfs.File }

func (noCloseFile) Close() error { return nil }

func (f *Files) openTable(number uint64) (*table, error) {
	file, err := f.fs.Open(f.path(tableName(number)))
	if err != nil {
		return nil, err
	}
	t := &table{name: tableName(number), file: file}
	readable, err := sstable.NewSimpleReadable(noCloseFile{file})
	if err != nil {
		t.close()
		return nil, err
	}
	t.size = readable.Size()
	options := sstable.ReaderOptions{Comparer: pebble.DefaultComparer, KeySchemas: sstable.MakeKeySchemas(&keySchema)}
	if reader, err := sstable.NewReader(context.Background(), readable, options); err == nil {
		if layout, err := reader.Layout(); err == nil { // Layout has read, and so verified, the remaining blocks
			t.index(layout)
		}
		_ = reader.Close()
	}
	if !t.indexed {
		t.findBlocks()
	}
	return t, nil
}

func (t *table) close() { _ = t.file.Close() }

func (t *table) index(layout *sstable.Layout) {
	t.indexed, t.others = true, append([]block.Handle{layout.Properties}, layout.ValueBlock...)
	for _, filter := range layout.Filter {
		t.others = append(t.others, filter.Handle)
	}
	for _, data := range layout.Data {
		t.data = append(t.data, data.Handle)
	}
}

// findBlocks finds the data blocks without the index. They are at the start of the file, and each is followed by a
// compression byte and a checksum of the block and that byte. So a block ends where the running checksum matches.
func (t *table) findBlocks() {
	r := bufio.NewReaderSize(io.NewSectionReader(t.file, 0, t.size), 64<<10)
	for length, crc := uint64(0), ^uint32(0); ; {
		trailer, err := r.Peek(block.TrailerLen)
		if err != nil {
			return
		}
		crc = castagnoli[byte(crc)^trailer[0]] ^ crc>>8
		if masked(^crc) != binary.LittleEndian.Uint32(trailer[1:]) {
			_, _ = r.Discard(1)
			length++
			continue
		}
		handle := block.Handle{Offset: t.foundUpTo, Length: length}
		t.foundAll = t.decode(handle) == nil
		if t.foundAll {
			return
		}
		_, _ = r.Discard(block.TrailerLen)
		t.data, t.foundUpTo, length, crc = append(t.data, handle), t.foundUpTo+length+block.TrailerLen, 0, ^uint32(0)
	}
}

func (t *table) intact() bool {
	return t.indexed && !slices.ContainsFunc(slices.Concat(t.data, t.others), func(h block.Handle) bool { return t.read(h) == nil })
}

// read returns a block together with its compression byte, or nil if the checksum does not match.
func (t *table) read(h block.Handle) []byte {
	if h.Length > uint64(t.size) {
		return nil
	}
	b := make([]byte, h.Length+block.TrailerLen)
	n, _ := t.file.ReadAt(b, int64(h.Offset))
	if b, sum := b[:h.Length+1], b[h.Length+1:]; n == len(b)+len(sum) && masked(crc32.Checksum(b, castagnoli)) == binary.LittleEndian.Uint32(sum) {
		return b
	}
	return nil
}

// decode returns the newest version of each key in a block. It returns nil if the block is damaged or is not a data block.
func (t *table) decode(h block.Handle) (items []item) {
	b := t.read(h)
	if b == nil {
		return nil
	}
	defer func() {
		if recover() != nil { // Pebble's decoders panic on a malformed block
			items = nil
		}
	}()
	b, compression := b[:h.Length], block.CompressionIndicator(b[h.Length])
	if compression != block.NoCompressionIndicator {
		size, err := block.DecompressedLen(compression, b)
		plain := make([]byte, size)
		if err != nil || block.DecompressInto(compression, b, plain) != nil {
			return nil
		}
		b = plain
	}
	const customHeader, columns = 4, 7
	if header := colblk.DecodeHeader(b[customHeader:]); header.Version != colblk.Version1 || header.Columns != columns {
		return nil
	}
	var decoder colblk.DataBlockDecoder
	var iter colblk.DataBlockIter
	decoder.Init(&keySchema, b)
	iter.InitOnce(&keySchema, pebble.DefaultComparer, nil) // only obsolete versions have their values in other blocks
	if iter.Init(&decoder, block.IterTransforms{HideObsoletePoints: true}) != nil {
		return nil
	}
	defer iter.Close()
	items = []item{}
	for kv := iter.First(); kv != nil; kv = iter.Next() {
		set := kv.Kind() == pebble.InternalKeyKindSet || kv.Kind() == pebble.InternalKeyKindSetWithDelete
		items = append(items, item{bytes.Clone(kv.K.UserKey), kv.InPlaceValue(), uint64(kv.SeqNum()), !set, t.name})
	}
	return items
}

// next returns the items of the next block that has any, or nil at the end of the table.
func (t *table) next() (items []item) {
	for ; len(items) == 0; t.data = t.data[1:] {
		if len(t.data) == 0 {
			return nil
		}
		items = t.decode(t.data[0])
	}
	return items
}
