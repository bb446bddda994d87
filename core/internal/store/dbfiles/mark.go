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

// A log that has lost its end looks like one that ended there. So after each fsync of the log, its
// length goes into a file beside it. That file is never synced: it may be behind, torn or missing
// after a power cut, and is then worth less, but it never claims what was not on disk.

// markName is that file's. Pebble ignores it.
const markName = "SYNCED"

type mark struct {
	log    uint64
	length int64
}

// encode puts the two numbers and their CRC in buf, big-endian.
func (m mark) encode(buf []byte) []byte {
	buf = binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(buf[:0], m.log), uint64(m.length))
	return binary.BigEndian.AppendUint32(buf, crc32.Checksum(buf, castagnoli))
}

// readMark returns the zero mark unless there is a whole one.
func (f *Files) readMark() (m mark, err error) {
	if !f.has(markName) {
		return m, nil
	}
	file, err := f.fs.Open(f.path(markName))
	if err != nil {
		return m, err
	}
	defer file.Close()
	stored := m.encode(nil)
	_, _ = io.ReadFull(file, stored) // the CRC decides
	if m = (mark{binary.BigEndian.Uint64(stored), int64(binary.BigEndian.Uint64(stored[8:]))}); !bytes.Equal(m.encode(nil), stored) {
		return mark{}, nil
	}
	return m, nil
}

// Marker is a file system for Pebble that keeps the mark.
type Marker struct {
	vfs.FS
	dir string

	mu   sync.Mutex
	file vfs.File // nil until there is a log, and if it cannot be opened
	buf  []byte
}

// NewMarker marks the logs that are written in dir.
func NewMarker(fs vfs.FS, dir string) *Marker { return &Marker{FS: fs, dir: dir} }

// Create implements vfs.FS. Pebble does not sync the folder between a new manifest and the file that
// names it, so a power cut could leave only the latter.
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
	return m.follow(name, file, err)
}

// ReuseForWrite implements vfs.FS.
func (m *Marker) ReuseForWrite(from, to string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := m.FS.ReuseForWrite(from, to, category)
	return m.follow(to, file, err)
}

// Unwrap implements vfs.FS.
func (m *Marker) Unwrap() vfs.FS { return m.FS }

// Close follows the database's.
func (m *Marker) Close() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	file := m.file
	if m.file = nil; file == nil {
		return nil
	}
	return file.Close()
}

func (m *Marker) follow(name string, file vfs.File, err error) (vfs.File, error) {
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
	return &markedLog{File: file, marker: m, mark: mark{log: number}}, nil
}

func (m *Marker) write(reached mark) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.file != nil {
		m.buf = reached.encode(m.buf)
		_, _ = m.file.WriteAt(m.buf, 0) // the commit is durable without it
	}
}

// markedLog is written and synced by one goroutine at a time.
type markedLog struct {
	vfs.File
	marker *Marker
	mark   mark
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
