package dbfiles

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
	"strings"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// A log that has lost its end looks like a log that simply ended there. To tell the two apart, the log's length is
// written to a separate file, the sync mark, after each fsync. That file is never synced itself. After a power cut it
// may be out of date, torn or missing, and then detects less, but it never claims bytes that were not on disk.

// markName is the name of the sync mark's file. Pebble ignores the file.
const markName = "SYNCED"

type syncMark struct {
	log    uint64
	length int64
}

// encode puts the two numbers and their CRC in buf, big-endian.
func (m syncMark) encode(buf []byte) []byte {
	buf = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(buf[:0], m.log), uint64(m.length))
	return binary.BigEndian.AppendUint32(buf, crc32.Checksum(buf, castagnoli))
}

// readMark returns the sync mark, or the zero value if the file is missing or invalid.
func (f *Files) readMark() (m syncMark, err error) {
	if !f.has(markName) {
		return m, nil
	}
	file, err := f.fs.Open(f.path(markName))
	if err != nil {
		return m, err
	}
	defer file.Close()
	stored := m.encode(nil)
	_, _ = io.ReadFull(file, stored) // a short read fails the CRC check below
	m = (syncMark{binary.BigEndian.Uint64(stored), int64(binary.BigEndian.Uint64(stored[8:]))})
	if !bytes.Equal(m.encode(nil), stored) {
		return syncMark{}, nil
	}
	return m, nil
}

// Marker is a file system for Pebble that updates the sync mark after each fsync of a log.
type Marker struct {
	vfs.FS
	dir string

	mu   sync.Mutex
	file vfs.File // nil before the first log, or if the file cannot be opened
	buf  []byte
}

// NewMarker returns a Marker for the logs in dir.
func NewMarker(fs vfs.FS, dir string) *Marker { return &Marker{FS: fs, dir: dir} }

// Create implements vfs.FS. It syncs the folder before it creates the file that names a new manifest. Pebble does
// not, so a power cut could otherwise keep that file and lose the manifest.
func (m *Marker) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if m.PathDir(name) == m.dir && strings.HasPrefix(m.PathBase(name), "marker.manifest.") {
		dir, err := m.OpenDir(m.dir)
		if err != nil {
			return nil, err
		}
		if err := errors.Join(dir.Sync(), dir.Close()); err != nil {
			return nil, err
		}
	}
	file, err := m.FS.Create(name, category)
	return m.wrapLog(name, file, err)
}

// ReuseForWrite implements vfs.FS.
func (m *Marker) ReuseForWrite(from, to string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := m.FS.ReuseForWrite(from, to, category)
	return m.wrapLog(to, file, err)
}

// Unwrap implements vfs.FS.
func (m *Marker) Unwrap() vfs.FS { return m.FS }

// Close closes the sync mark's file. Call it after the database is closed.
func (m *Marker) Close() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	file := m.file
	m.file = nil
	if file == nil {
		return nil
	}
	return file.Close()
}

func (m *Marker) wrapLog(name string, file vfs.File, err error) (vfs.File, error) {
	number, isLog := numberIn(m.PathBase(name), "", ".log")
	if err != nil || !isLog || m.PathDir(name) != m.dir {
		return file, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.file == nil {
		if opened, err := m.OpenReadWrite(m.PathJoin(m.dir, markName), vfs.WriteCategoryUnspecified); err == nil {
			m.file = opened
		}
	}
	return &markedLog{File: file, marker: m, mark: syncMark{log: number}}, nil
}

func (m *Marker) write(reached syncMark) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.file != nil {
		m.buf = reached.encode(m.buf)
		_, _ = m.file.WriteAt(m.buf, 0) // the commit is durable even if this write fails
	}
}

// markedLog is a log that updates the sync mark. Only one goroutine at a time writes and syncs it.
type markedLog struct {
	vfs.File
	marker *Marker
	mark   syncMark
}

func (l *markedLog) Write(p []byte) (int, error) {
	n, err := l.File.Write(p)
	l.mark.length += int64(n)
	return n, err
}

func (l *markedLog) Sync() error     { return l.synced(l.File.Sync()) }
func (l *markedLog) SyncData() error { return l.synced(l.File.SyncData()) }

func (l *markedLog) synced(err error) error {
	if err == nil {
		l.marker.write(l.mark)
	}
	return err
}
