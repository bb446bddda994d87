package dbfiles

import (
	"bytes"
	"io"
	"slices"
	"testing"

	"github.com/cockroachdb/pebble/v2/record"
)

// FuzzRecords damages a log that Pebble has written. Up to the first break, recordReader must agree with Pebble's
// reader. After the break, it must return only records that were really written.
func FuzzRecords(f *testing.F) {
	f.Add([]byte{1, 200, 3}, uint32(20), []byte{0xff}, uint32(1<<20))
	f.Add([]byte{181, 0, 90, 255}, uint32(blockSize-3), []byte("across a block"), uint32(3*blockSize))
	f.Fuzz(func(t *testing.T, sizes []byte, at uint32, junk []byte, length uint32) {
		var file bytes.Buffer
		var written [][]byte
		w := record.NewLogWriter(&file, 7, record.LogWriterConfig{WriteWALSyncOffsets: func() bool { return length%2 == 0 }})
		for i, size := range sizes[:min(len(sizes), 16)] {
			written = append(written, bytes.Repeat([]byte{byte(i + 100)}, int(size)*int(size)+i))
			if _, err := w.WriteRecord(written[i]); err != nil {
				t.Fatal(err)
			}
		}
		if err := w.Close(); err != nil {
			t.Fatal(err)
		}
		content := file.Bytes()[:min(int(length), file.Len())]
		copy(content[min(int(at), len(content)):], junk)

		pebbleReader := record.NewReader(bytes.NewReader(content), 7)
		r := &recordReader{log: 7}
		r.visit = func(got []byte, _ int64) {
			if !slices.ContainsFunc(written, func(b []byte) bool { return bytes.Equal(b, got) }) && !bytes.Contains(junk, got) {
				t.Fatalf("a record of %d bytes is made up", len(got))
			}
			if r.broken {
				return
			}
			next, err := pebbleReader.Next()
			if err != nil {
				t.Fatal("Pebble stops sooner:", err)
			}
			if want, err := io.ReadAll(next); err != nil || !bytes.Equal(got, want) {
				t.Fatal("Pebble reads another record:", err)
			}
		}
		r.read(bytes.NewReader(content), int64(len(content)))
		if r.validLength > int64(len(content)) {
			t.Fatalf("%d of %d bytes are valid", r.validLength, len(content))
		}
	})
}

// FuzzContents feeds arbitrary bytes to the decoders of manifest edits and of batches.
func FuzzContents(f *testing.F) {
	f.Add([]byte("\x01\x01c\x02\x05\x03\x09\x04\x20\x06\x00\x04\x67\x00\x08\x40\x09a12345678\x09z12345678\x0a\x0b\x06\x01\x05\x01"))
	f.Add([]byte("\x0a\x00\x00\x00\x00\x00\x00\x00\x02\x00\x00\x00\x03\x00\x01\x01k\x01v\x07\x01k"))
	f.Fuzz(func(t *testing.T, b []byte) {
		m := manifest{tables: map[uint64]tableEntry{}}
		m.apply(b)
		if len(m.tables) > len(b) {
			t.Fatalf("%d tables", len(m.tables))
		}
		size := 0
		(logBatch{repr: b}).each(func(i item) { size += len(i.key) + len(i.value) })
		if size > len(b) {
			t.Fatalf("%d bytes of changes", size)
		}
	})
}
