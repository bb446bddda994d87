package dbfiles

import (
	"fmt"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"
)

// firstSeq is where Pebble's sequence numbers begin.
const firstSeq = 10

// logBatch is a record of a log. Its bytes are borrowed.
type logBatch struct {
	seq, count uint64
	repr       []byte
	pastBreak  bool
}

// followsSync reports whether all before the batch was on disk when it was written. The store syncs
// each batch before it writes the next, or else begins that next one with a LogData. The synced
// offsets in Pebble's chunks mostly say less: they lag by every block that has filled, and a first log has none.
func (b logBatch) followsSync() bool {
	return len(b.repr) > batchrepr.HeaderLen && pebble.InternalKeyKind(b.repr[batchrepr.HeaderLen]) != pebble.InternalKeyKindLogData
}

// each visits the batch's changes, and reports whether they are all that the store would write.
// Pebble's reader of batches trusts their lengths, and can panic.
func (b logBatch) each(visit func(item)) bool {
	d, seq := fields{rest: b.repr[min(batchrepr.HeaderLen, len(b.repr)):]}, b.seq
	for len(d.rest) > 0 {
		kind := pebble.InternalKeyKind(d.rest[0])
		d.rest = d.rest[1:]
		i := item{key: d.bytes(), seq: seq, deleted: kind == pebble.InternalKeyKindDelete || kind == pebble.InternalKeyKindSingleDelete}
		if kind == pebble.InternalKeyKindSet {
			i.value = d.bytes()
		}
		switch {
		case d.bad:
			return false
		case kind == pebble.InternalKeyKindSet, i.deleted:
			visit(i)
			seq++
		case kind != pebble.InternalKeyKindLogData:
			return false
		}
	}
	return seq == b.seq+b.count
}

// readLog visits the whole batches of a log. malformed counts the records that are none.
func (f *Files) readLog(number uint64, visit func(logBatch)) (r *recordReader, malformed int, err error) {
	var next uint64
	var lastEnd int64
	r = &recordReader{log: uint32(number)}
	r.visit = func(record []byte, end int64) {
		header, ok := batchrepr.ReadHeader(record)
		b := logBatch{uint64(header.SeqNum), uint64(header.Count), record, r.broken}
		switch ok = ok && b.each(func(item) {}); {
		case r.broken && (!ok || next != 0 && b.seq-next > uint64(end-lastEnd)):
			// Its number does not fit here, so it is a part of some client's payload.
		case !ok:
			malformed++
		default:
			next, lastEnd = b.seq+b.count, end
			visit(b)
		}
	}
	err = f.readRecords(logName(number), r)
	return r, malformed, err
}

// logCheck follows the sequence numbers from the manifest through the logs.
type logCheck struct {
	*Files
	synced  mark
	next    uint64
	batches int
	gapped  bool // a break explains the next gap
}

func (f *Files) checkLogs() error {
	synced, err := f.readMark()
	if err != nil {
		return err
	}
	c := logCheck{Files: f, synced: synced, next: max(f.manifest.lastSeq+1, firstSeq), gapped: f.adrift}
	if name := f.missingLog(synced); name != "" {
		f.reportMissing(name, "is missing")
		c.gapped = true
	}
	live := f.liveLogs()
	for i, number := range live {
		if err := c.check(number, i == len(live)-1); err != nil {
			return err
		}
	}
	if c.batches > 0 || f.adrift {
		return nil
	}
	return f.checkStrayTables()
}

func (c *logCheck) check(number uint64, newest bool) error {
	name, proven := logName(number), false
	r, malformed, err := c.readLog(number, func(b logBatch) {
		if proven = proven || b.pastBreak && b.followsSync(); !b.pastBreak && b.seq > c.next && !c.gapped {
			c.reportMissing(name, fmt.Sprintf("follows %d changes that no file has: an earlier log is missing", b.seq-c.next))
		}
		c.next, c.gapped = max(c.next, b.seq+b.count), false
		c.batches++
	})
	c.Bytes += r.sound
	switch {
	case err != nil:
		return err
	case malformed > 0:
		c.report(name, "has %d records that the store did not write", malformed).Lossy = true
	case proven, r.spoilt:
		c.report(name, "is damaged at byte %d, and has later commits", r.sound).Lossy = true
	case number == c.synced.log && r.sound < c.synced.length:
		c.report(name, "is damaged or cut short at byte %d, of %d that were synced", r.sound, c.synced.length).Lossy = true
	case !r.closed && (!newest || number < c.synced.log): // a log is closed before the next is made
		c.report(name, "is damaged or cut short at byte %d, and is not the last log", r.sound).Lossy = true
	default:
		return nil
	}
	c.damagedLogs[number], c.gapped = true, true
	return nil
}

// missingLog names a log that must be there, and is not.
func (f *Files) missingLog(synced mark) string {
	m := &f.manifest
	if synced.log != 0 && synced.log >= m.firstLog && !f.has(logName(synced.log)) {
		return logName(synced.log)
	}
	// Opening flushes the old logs into a new manifest, makes a log, and then writes OPTIONS. So a crash
	// there may leave no log. An unpacked backup has none either, and no LOCK.
	if m.edits == 0 || len(f.options) == 0 || slices.Max(f.options) < m.number || !f.has("LOCK") {
		return ""
	}
	switch opened, live := slices.Max(f.options), f.liveLogs(); {
	case m.firstLog > opened && !f.has(logName(m.firstLog)):
		return logName(m.firstLog)
	case m.firstLog < opened && (len(live) == 0 || live[0] > opened): // here firstLog need not be any file's number
		return logName(opened - 1)
	}
	return ""
}

// checkStrayTables finds a manifest that has lost edits, where no log has a sequence number to show
// it. A crash may leave a table that the manifest lacks, but then its changes are in other files too.
func (f *Files) checkStrayTables() error {
	for _, number := range f.tables {
		if _, listed := f.manifest.tables[number]; listed {
			continue
		}
		t, err := f.openTable(number)
		if err != nil {
			return err
		}
		newer := false
		for items := t.next(); items != nil && !newer; items = t.next() {
			newer = slices.ContainsFunc(items, func(i item) bool { return i.seq > f.manifest.lastSeq || f.manifest.lastSeq == 0 })
		}
		if t.close(); newer {
			f.reportMissing(tableName(number), "has changes that no other file knows of: their log is missing")
			break
		}
	}
	return nil
}
