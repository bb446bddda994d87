package dbfiles

import (
	"fmt"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"
)

// firstSeq is where Pebble's sequence numbers begin.
const firstSeq = 10

// logBatch is a Pebble batch, as one record of a log. It borrows its bytes.
type logBatch struct {
	seq, count uint64
	repr       []byte
	afterBreak bool
}

// followsSync reports whether everything before the batch was on disk when the batch was written. The store either
// syncs a batch before it writes the next, or begins the next with a LogData. The synced offsets in Pebble's chunks
// usually prove less: they lag by every block that has been filled, and a database's first log has none.
func (b logBatch) followsSync() bool {
	return len(b.repr) > batchrepr.HeaderLen && pebble.InternalKeyKind(b.repr[batchrepr.HeaderLen]) != pebble.InternalKeyKindLogData
}

// each visits the batch's writes, and reports whether all are well-formed and of a kind that the store writes. It
// does not use Pebble's batch reader, which trusts the lengths in a batch and can panic.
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

// readLog visits the complete batches of a log. malformed counts the records that are not valid batches.
func (f *Files) readLog(number uint64, visit func(logBatch)) (r *recordReader, malformed int, err error) {
	var next uint64
	var lastEnd int64
	r = &recordReader{log: uint32(number)}
	r.visit = func(record []byte, end int64) {
		header, ok := batchrepr.ReadHeader(record)
		b := logBatch{uint64(header.SeqNum), uint64(header.Count), record, r.broken}
		ok = ok && b.each(func(item) {})
		switch {
		case r.broken && (!ok || next != 0 && b.seq-next > uint64(end-lastEnd)):
			// After a break, a record that is invalid or out of sequence is taken for part of a client's payload.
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

// logCheck checks that the sequence numbers continue without a gap from the manifest through the logs.
type logCheck struct {
	*Files
	synced       syncMark
	next         uint64
	batches      int
	gapExplained bool // damage that was already reported explains the next gap
}

func (f *Files) checkLogs() error {
	synced, err := f.readMark()
	if err != nil {
		return err
	}
	c := logCheck{Files: f, synced: synced, next: max(f.manifest.lastSeq+1, firstSeq), gapExplained: f.manifestUnreliable}
	if name := f.missingLog(synced); name != "" {
		f.reportMissing(name, "is missing")
		c.gapExplained = true
	}
	live := f.liveLogs()
	for i, number := range live {
		if err := c.check(number, i == len(live)-1); err != nil {
			return err
		}
	}
	if c.batches > 0 || f.manifestUnreliable {
		return nil
	}
	return f.checkUnlistedTables()
}

func (c *logCheck) check(number uint64, newest bool) error {
	name, laterCommit := logName(number), false
	r, malformed, err := c.readLog(number, func(b logBatch) {
		laterCommit = laterCommit || b.afterBreak && b.followsSync()
		if !b.afterBreak && b.seq > c.next && !c.gapExplained {
			c.reportMissing(name, fmt.Sprintf("follows %d changes that no file has: an earlier log is missing", b.seq-c.next))
		}
		c.next, c.gapExplained = max(c.next, b.seq+b.count), false
		c.batches++
	})
	c.Bytes += r.validLength
	switch {
	case err != nil:
		return err
	case malformed > 0:
		c.report(name, "has %d records that the store did not write", malformed).Lossy = true
	case laterCommit, r.syncedDamage:
		c.report(name, "is damaged at byte %d, and has later commits", r.validLength).Lossy = true
	case number == c.synced.log && r.validLength < c.synced.length:
		c.report(name, "is damaged or cut short at byte %d, of %d that were synced", r.validLength, c.synced.length).Lossy = true
	case !r.closed && (!newest || number < c.synced.log): // Pebble closes a log before it creates the next
		c.report(name, "is damaged or cut short at byte %d, and is not the last log", r.validLength).Lossy = true
	default:
		return nil
	}
	c.damagedLogs[number], c.gapExplained = true, true
	return nil
}

// missingLog returns the name of a log that should exist but does not, or "".
func (f *Files) missingLog(synced syncMark) string {
	m := &f.manifest
	if synced.log != 0 && synced.log >= m.firstLog && !f.has(logName(synced.log)) {
		return logName(synced.log)
	}
	// When Pebble opens a database, it flushes the old logs, writes a new manifest, creates a log, and then writes
	// OPTIONS. A crash in between may leave no log. An unpacked backup has no log either, and no LOCK.
	if m.edits == 0 || len(f.options) == 0 || slices.Max(f.options) < m.number || !f.has("LOCK") {
		return ""
	}
	switch opened, live := slices.Max(f.options), f.liveLogs(); {
	case m.firstLog > opened && !f.has(logName(m.firstLog)):
		return logName(m.firstLog)
	case m.firstLog < opened && (len(live) == 0 || live[0] > opened):
		// in this case, firstLog need not be the number of any file
		return logName(opened - 1)
	}
	return ""
}

// checkUnlistedTables detects a manifest that has lost edits when no log has a sequence number to show that. It looks
// for a table that the manifest does not list and that has newer writes than the manifest knows. A crash can also
// leave an unlisted table, but the writes in that table are then in other files too.
func (f *Files) checkUnlistedTables() error {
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
		t.close()
		if newer {
			f.reportMissing(tableName(number), "has changes that no other file knows of: their log is missing")
			break
		}
	}
	return nil
}
