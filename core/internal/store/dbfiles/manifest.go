package dbfiles

import (
	"bytes"
	"encoding/binary"
	"fmt"
)

// manifest is the state that the current manifest's edits add up to.
type manifest struct {
	name   string
	number uint64
	edits  int
	// sound is its length up to a break. torn is set if that may be the mark of a crash.
	sound int64
	torn  bool

	firstLog uint64 // those before it have been flushed
	lastSeq  uint64 // when the last edit was made
	tables   map[uint64]tableEntry
}

type tableEntry struct {
	size              int64
	smallest, largest []byte
}

func (m *manifest) damage() Problem {
	return Problem{File: m.name, Text: fmt.Sprintf("is damaged or cut short at byte %d", m.sound)}
}

func (f *Files) readManifest() (err error) {
	m := &f.manifest
	if m.name, err = f.marker("manifest"); m.name == "" || err != nil {
		f.adrift = true
		return err
	}
	var named bool
	if m.number, named = numberIn(m.name, "MANIFEST-", ""); !named || !f.has(m.name) {
		f.adrift = true
		f.report(m.name, "is missing")
		return nil
	}
	m.tables = map[uint64]tableEntry{}
	damaged, r := false, new(recordReader)
	r.visit = func(edit []byte, _ int64) {
		// Each edit is synced before the next is written, so none follows a torn one.
		if damaged = damaged || r.broken || !m.apply(edit); !damaged {
			m.edits, m.sound = m.edits+1, r.sound
		}
	}
	if err := f.readRecords(m.name, r); err != nil {
		return err
	}
	// Any manifest but the first has two edits before the marker names it.
	if damaged || m.edits == 0 || m.edits == 1 && m.number != 1 {
		f.adrift, f.Problems, *m = true, append(f.Problems, m.damage()), manifest{}
	} else {
		m.torn = r.broken
	}
	return nil
}

// The fields of an edit, and those that may end one of its tables.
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
	// From here on, a table's fields are those of features that the store does not use.
	firstRequiredOfTable = 64
)

// apply reports whether it could read the edit. Pebble's decoder for these is internal.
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
		case deletedTableField: // these come before the new ones, among which a moved table is again
			d.uint() // its level
			delete(m.tables, d.uint())
		case plainTableField, tableField:
			d.uint() // its level
			number := d.uint()
			m.tables[number] = d.table(field == tableField)
		default:
			return false
		}
	}
	return false
}

// fields reads varints and strings. Once it is bad, it returns zeros.
type fields struct {
	rest []byte
	bad  bool
}

func (d *fields) uint() uint64 {
	v, n := binary.Uvarint(d.rest)
	if d.bad = d.bad || n <= 0; d.bad {
		return 0
	}
	d.rest = d.rest[n:]
	return v
}

func (d *fields) bytes() (b []byte) {
	n := d.uint()
	if d.bad = d.bad || n > uint64(len(d.rest)); !d.bad {
		b, d.rest = d.rest[:n], d.rest[n:]
	}
	return b
}

// key leaves out the sequence number and kind.
func (d *fields) key() []byte {
	key := d.bytes()
	return bytes.Clone(key[:max(len(key)-8, 0)])
}

func (d *fields) table(extended bool) tableEntry {
	t := tableEntry{int64(d.uint()), d.key(), d.key()}
	_, _ = d.uint(), d.uint() // its range of sequence numbers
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
