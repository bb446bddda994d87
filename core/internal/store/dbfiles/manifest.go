package dbfiles

import (
	"bytes"
	"encoding/binary"
	"fmt"
)

// manifest is the result of applying all edits in the current manifest file.
type manifest struct {
	name   string
	number uint64
	edits  int
	// validLength is the file's length up to its first break. torn is set if there is a break that a crash may have
	// caused.
	validLength int64
	torn        bool

	firstLog uint64 // the logs before this one have been flushed
	lastSeq  uint64 // the last sequence number at the time of the last edit
	tables   map[uint64]tableEntry
}

type tableEntry struct {
	size              int64
	smallest, largest []byte
}

func (m *manifest) damage() Problem {
	return Problem{File: m.name, Text: fmt.Sprintf("is damaged or cut short at byte %d", m.validLength)}
}

func (f *Files) readManifest() (err error) {
	m := &f.manifest
	m.name, err = f.marker("manifest")
	if m.name == "" || err != nil {
		f.manifestUnreliable = true
		return err
	}
	var named bool
	m.number, named = numberIn(m.name, "MANIFEST-", "")
	if !named || !f.has(m.name) {
		f.manifestUnreliable = true
		f.report(m.name, "is missing")
		return nil
	}
	m.tables = map[uint64]tableEntry{}
	damaged, r := false, new(recordReader)
	r.visit = func(edit []byte, _ int64) {
		// Each edit is synced before the next is written, so an edit after a break proves damage.
		damaged = damaged || r.broken || !m.apply(edit)
		if !damaged {
			m.edits, m.validLength = m.edits+1, r.validLength
		}
	}
	if err := f.readRecords(m.name, r); err != nil {
		return err
	}
	// Every manifest but the first has two edits before Pebble's marker file names it.
	if damaged || m.edits == 0 || m.edits == 1 && m.number != 1 {
		f.manifestUnreliable, f.Problems, *m = true, append(f.Problems, m.damage()), manifest{}
	} else {
		m.torn = r.broken
	}
	return nil
}

// The tags of the fields of an edit, and of the optional fields at the end of a table's description.
const (
	comparerField     = 1
	firstLogField     = 2
	nextFileField     = 3
	lastSeqField      = 4
	deletedTableField = 6
	previousLogField  = 9
	plainTableField   = 100
	tableField        = 103

	endOfTable = 1
	// A table's fields from this tag on belong to features that the store does not use.
	firstRequiredOfTable = 64
)

// apply applies an edit, and reports whether it could be decoded. Pebble does not export its decoder of edits.
func (m *manifest) apply(edit []byte) bool {
	for d := (fields{rest: edit}); !d.bad; {
		if len(d.rest) == 0 {
			return true
		}
		switch field := d.uint(); field {
		case comparerField:
			d.bytes()
		case firstLogField:
			m.firstLog = max(m.firstLog, d.uint())
		case nextFileField, previousLogField:
			d.uint()
		case lastSeqField:
			m.lastSeq = max(m.lastSeq, d.uint())
		case deletedTableField: // deletions come first; a table that moved is then added again
			d.uint() // the table's level
			delete(m.tables, d.uint())
		case plainTableField, tableField:
			d.uint() // the table's level
			number := d.uint()
			m.tables[number] = d.table(field == tableField)
		default:
			return false
		}
	}
	return false
}

// fields decodes varints and byte strings. After an error, bad is set and it returns zero values.
type fields struct {
	rest []byte
	bad  bool
}

func (d *fields) uint() uint64 {
	v, n := binary.Uvarint(d.rest)
	d.bad = d.bad || n <= 0
	if d.bad {
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

func (d *fields) bytes() (b []byte) {
	n := d.uint()
	d.bad = d.bad || n > uint64(len(d.rest))
	if !d.bad {
		b, d.rest = d.rest[:n], d.rest[n:]
	}
	return b
}

// key reads an internal key, and returns it without its sequence number and kind.
func (d *fields) key() []byte {
	key := d.bytes()
	return bytes.Clone(key[:max(len(key)-8, 0)])
}

func (d *fields) table(extended bool) tableEntry {
	t := tableEntry{int64(d.uint()), d.key(), d.key()}
	_, _ = d.uint(), d.uint() // the table's range of sequence numbers
	for extended && !d.bad {
		field := d.uint()
		if field == endOfTable {
			break
		}
		d.bytes()
		d.bad = d.bad || field >= firstRequiredOfTable
	}
	return t
}
